import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

SCRIPT = Path(__file__).parents[2] / "examples" / "many_hosts.py"


@pytest.mark.exhaustive
def test_many_hosts(tmp_path, monkeypatch, capfd):
    """Two processes find the analysis of one."""
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    processes = [subprocess.Popen([sys.executable, SCRIPT, address, "2", own], env=environment) for own in "01"]
    try:
        assert [process.wait(timeout=120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    reports = re.findall(r"Process (\d) of 2: (\d+) iterations", capfd.readouterr().out)
    iterations = dict(reports)
    assert sorted(iterations) == ["0", "1"]
    assert iterations["0"] == iterations["1"] != "0"
    shared = np.concatenate([np.load(f"analysis-from-level-{level}.npy") for level in (0, 4, 8, 12)])

    monkeypatch.setattr(sys, "argv", ["alone"])
    monkeypatch.setattr(jax.distributed, "initialize", lambda **_: None)
    monkeypatch.setattr(jax, "make_array_from_callback", lambda _shape, _sharding, read: read(...))
    alone = runpy.run_path(str(SCRIPT))["analysis"].state["t"]
    assert len(alone.devices()) == 1
    assert np.ptp(shared) > 1.5
    np.testing.assert_allclose(shared, alone, atol=2e-3, rtol=0)
