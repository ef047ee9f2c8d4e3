"""Where the command computes."""

import contextlib
import re
from collections.abc import Iterator
from typing import Annotated, Any

import jax
from typer import Option

from dassim_jax.cli import terminal
from dassim_jax.cli.cache import keeping_programs
from dassim_jax.errors import InputError

_PANEL = "Computing"
_REMEDIES = {
    "gpu": 'For an NVIDIA GPU, install "dassim-jax[cuda]" if its driver has CUDA 13, and else "dassim-jax[cuda12]". ',
    "tpu": 'For a TPU, install "jax[tpu]". ',
}

Device = Annotated[
    str | None,
    Option(metavar="D", help="cpu, gpu or tpu, or such as gpu:1. The default is JAX's first.", rich_help_panel=_PANEL),
]
Precision = Annotated[str, Option(metavar="P", help="float64 or float32.", rich_help_panel=_PANEL)]


@contextlib.contextmanager
def running_on(device: str | None) -> Iterator[None]:
    """Around the work of each command."""
    with (
        terminal.reporting_problems(),
        terminal.showing_progress(),
        keeping_programs(),
        jax.default_device((device and _find(device)) or None),
    ):
        yield


def _find(name: str) -> Any:
    if not (match := re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d+))?", name.strip().lower())):
        raise InputError(f"--device is {name}. Give cpu, gpu or tpu, with a number for one of several, as in gpu:1.")
    kind, number = match[1].replace("cuda", "gpu"), int(match[2] or 0)
    if kind == "cpu":
        jax.config.update("jax_platforms", "cpu")  # Otherwise JAX would still take hold of any accelerator.
    try:
        found = jax.local_devices(backend=kind)
    except RuntimeError:
        raise InputError(
            f"There is no {kind.upper()} here that JAX can use. {_REMEDIES.get(kind, '')}Or give --device cpu."
        ) from None
    if number >= len(found):
        raise InputError(f"There is no {kind}:{number} here. The last is {kind}:{len(found) - 1}.")
    return found[number]
