"""The one place that decides how programs are shaped: for a CPU's cache, or for an accelerator's many cores."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import jax

from dassim_jax.errors import InputError

_CPU_BLOCK_ENTRIES = 2**20
"""Eight megabytes in double precision, which is about a CPU's last cache."""

_CPU_TILE_ENTRIES = 2**17
"""One megabyte in double precision, which is about the cache of one core."""

_CPU_BOX_TABLE = (128, 1024)
"""As many entries as one pass over tiles has. The columns that are near so many rows mostly fit in one table."""

_CPU_KEPT_ENTRIES = 2**27
"""One gigabyte in double precision, which a laptop can spare."""

_MANY_PAIRS = 2**24
"""A CPU visits this many pairs of points in some tens of milliseconds. Fewer do not repay compiling a sort."""

_BLOCK_SHARE = 0.5
"""The share of an accelerator's memory that one block may take. The rest is left for the problem itself."""

_BYTES_PER_BLOCK_ENTRY = 4 * 8
"""A block's temporaries are about four arrays of doubles."""

_USUAL_MEMORY = 16e9
"""In bytes, for an accelerator that does not state its own."""


class Platform(NamedTuple):
    """What the shape of a program depends on. Its results do not, beyond rounding."""

    is_accelerator: bool
    memory: float
    """An accelerator's, in bytes."""

    @property
    def block_bytes(self) -> float:
        """The memory that one pass of a loop over blocks may take on an accelerator."""
        return _BLOCK_SHARE * self.memory

    @property
    def block_entries(self) -> int:
        """How many entries a loop over blocks works on in one pass."""
        if not self.is_accelerator:
            return _CPU_BLOCK_ENTRIES
        return max(int(self.block_bytes // _BYTES_PER_BLOCK_ENTRY), 1)

    @property
    def tile_entries(self) -> int:
        """How many pairs of points a loop over the near ones works on in one pass."""
        if not self.is_accelerator:
            return _CPU_TILE_ENTRIES
        return self.block_entries

    @property
    def kept_entries(self) -> int:
        """How many entries of a matrix may be kept for the length of a solve, to spare evaluating them again."""
        if not self.is_accelerator:
            return _CPU_KEPT_ENTRIES
        return self.block_entries

    @property
    def many_pairs(self) -> int:
        """From how many pairs of points the far ones are left out. An accelerator visits all that fit in one block."""
        if not self.is_accelerator:
            return _MANY_PAIRS
        return self.block_entries

    @property
    def block_of_pairs(self) -> tuple[int, int]:
        """How many rows and columns are left out or visited together.

        A CPU's small blocks follow the reach closely. An accelerator's are larger, so that one table holds them all.
        """
        if not self.is_accelerator:
            return 32, 16
        return 128, 32

    def box_table(self, columns: int) -> tuple[int, int]:
        """How many blocks of rows are compared with how many of these blocks of columns at a time."""
        if not self.is_accelerator:
            return _CPU_BOX_TABLE
        # Columns come in runs of up to 32, which is what rounding them up may add.
        return max(self.block_entries // columns, 1), columns + 32

    def candidates(self, neighbors: int) -> int:
        """How many points a search for this many neighbors looks at in one pass.

        A CPU takes what is enough for most targets. An accelerator takes more, since the last few hold up all others.
        """
        if not self.is_accelerator:
            return 2 * neighbors + 192
        return 4 * neighbors + 768


_CPU = Platform(is_accelerator=False, memory=0)

_forced = jax.make_user_context(None)
"""JAX's caches know this setting, so a program that was traced for one platform is not reused for another."""


def platform() -> Platform:
    """The platform that `shaped_for` names, or else that of JAX's default device."""
    if _forced.value is not None:
        return _forced.value
    device = default_device()
    if device.platform == "cpu":
        return _CPU
    return Platform(is_accelerator=True, memory=stated_memory(device) or _USUAL_MEMORY)


@contextlib.contextmanager
def shaped_for(kind: str, *, memory: float = _USUAL_MEMORY) -> Iterator[None]:
    """Inside this context, programs take the shape that suits one kind of device, whichever device runs them.

    On a CPU they work through small blocks that fit its cache. On an accelerator they take few large batches. The
    default follows JAX's default device. Use this to export a program for another machine, to try the accelerator's
    variant on a CPU, or to leave more of a shared card to other work. Results differ only by rounding, or within a
    solver's tolerance. Keep a method's `prepared` and the whole call of `jit` or `grad` inside the context.

    Args:
        kind: "cpu" or "accelerator".
        memory: The bytes of the accelerator's memory that blocks are sized for.
    """
    if kind not in ("cpu", "accelerator"):
        raise InputError(f'Programs are shaped for "cpu" or "accelerator", not {kind!r}.')
    if not (isinstance(memory, numbers.Real) and 0 < float(memory) < math.inf):
        raise InputError(f"memory is {memory!r}. Give a positive number of bytes, such as 16e9.")
    with _forced(_CPU if kind == "cpu" else Platform(is_accelerator=True, memory=float(memory))):
        yield


def default_device() -> jax.Device:  # type: ignore
    """The device on which JAX puts new arrays."""
    device = jax.config.jax_default_device  # type: ignore
    if device is None or isinstance(device, str):
        return jax.local_devices(backend=device)[0]
    return device


def stated_memory(device: jax.Device) -> int | None:  # type: ignore
    """The bytes that JAX may use on a device. A CPU states none."""
    return (device.memory_stats() or {}).get("bytes_limit") or None
