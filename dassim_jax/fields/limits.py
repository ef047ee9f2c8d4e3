"""Limits on size. They are checked before the memory is taken."""

from dassim_jax._memory import require_host_memory
from dassim_jax.errors import InputError

MOST_ROWS = 20_000_000
MOST_CELLS = 500_000_000
MOST_TEXT = 4_000_000_000
"""In bytes, once unpacked."""

_BYTES_PER_ROW, _BYTES_PER_CELL, _BYTES_PER_CHARACTER = 1500, 500, 25


def require_rows(count: int, what: object) -> None:
    _require(count, MOST_ROWS, _BYTES_PER_ROW, f"{what} has {count:,} rows", "Thin them, or split them by time.")


def require_cells(count: int, what: object, remedy: str = "Cut it to a region, or to fewer levels.") -> None:
    _require(count, MOST_CELLS, _BYTES_PER_CELL, f"{what} has {count:,} cells", remedy)


def require_text(size: int, what: object) -> None:
    _require(size, MOST_TEXT, _BYTES_PER_CHARACTER, f"{what} holds {size:,} bytes", "Split it, or save it as Parquet.")


def _require(count: int, limit: int, size: int, fact: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{fact}, and the limit is {limit:,}. {remedy}")
    require_host_memory(count * size, f"{fact}. That", remedy)
