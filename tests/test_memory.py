"""Sizes are compared with the memory that will hold them: the host's with its limits, or the device's."""

import os
import sys
from types import SimpleNamespace

import jax
import pytest

from dassim_jax import InputError, _memory
from dassim_jax._inputs import require_memory
from dassim_jax.fields import limits

MEBIBYTE = 2**20


@pytest.fixture(autouse=True)
def _a_machine_with_no_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(_memory, "_OWN_PROCESS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


def test_a_small_card_limits_its_own_work_and_not_a_table(monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 8_000_000})
    monkeypatch.setattr(jax, "local_devices", lambda **_: [card])
    limits.require_text(1_000_000, "The table")
    with pytest.raises(InputError, match=r"B needs about 16 MB of memory, and the device has 8 MB\. Cut it"):
        require_memory(2_000_000, "float64", "B", "Cut it.")


@pytest.mark.parametrize(
    ("environment", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "200"}, 200),
        ({"SLURM_MEM_PER_NODE": "1G"}, 1024),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "4", "SLURM_CPUS_PER_TASK": "2"}, 200),
        ({"SLURM_MEM_PER_CPU": "50"}, 50),
    ],
)
def test_a_slurm_job_has_what_it_asked_for(environment, mebibytes, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    require_memory(mebibytes * MEBIBYTE, "uint8", "B", "")
    with pytest.raises(InputError, match="Slurm job may use"):
        require_memory(mebibytes * MEBIBYTE + 1, "uint8", "B", "")


@pytest.mark.parametrize("value", ["0", "", "all"])
def test_a_slurm_job_with_the_whole_node_has_no_limit(value, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", value)
    assert "Slurm" not in _memory.host_limit().holder


@pytest.mark.parametrize(
    ("own", "root", "system", "files"),
    [
        ("0::/", "/", "cgroup2 cgroup2 rw", {"memory.max": 3e8}),
        (
            "0::/job/step",
            "/",
            "cgroup2 none rw",
            {"job/step/memory.max": "max", "job/memory.max": 3e8, "x/memory.max": 1},
        ),
        ("4:memory:/docker/a", "/docker/a", "cgroup cgroup rw,memory", {"memory.limit_in_bytes": 3e8}),
        (
            "5:cpu:/other\n4:hugetlb,memory:/slurm/job\n0::/",
            "/",
            "cgroup cgroup rw,hugetlb,memory",
            {"memory.limit_in_bytes": 2**63 - 4096, "slurm/job/memory.limit_in_bytes": 3e8},
        ),
    ],
)
def test_the_tightest_control_group_above_the_process_holds(own, root, system, files, tmp_path):
    (tmp_path / "cgroup").write_text(own + "\n")
    (tmp_path / "mountinfo").write_text(f"30 24 0:26 {root} {tmp_path}/mount rw,nosuid shared:4 - {system}\n")
    for name, limit in files.items():
        path = tmp_path / "mount" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit if limit == 'max' else int(limit)}\n")
    limits.require_rows(200_000, "The table")
    with pytest.raises(InputError, match=r"needs about 1\.5 GB of memory, and this container or job may use 300 MB"):
        limits.require_rows(1_000_000, "The table")


def test_a_limit_on_the_address_space_holds(monkeypatch):
    resource = pytest.importorskip("resource")
    soft = {resource.RLIMIT_AS: 500_000_000}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (soft.get(kind, resource.RLIM_INFINITY), -1))
    with pytest.raises(InputError, match="ulimit allows 500 MB"):
        limits.require_rows(1_000_000, "The table")


def test_a_system_with_no_sysconf_is_asked_for_its_memory(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=1_000_000_000))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    with pytest.raises(InputError, match="this machine has 1 GB"):
        limits.require_rows(1_000_000, "The table")
