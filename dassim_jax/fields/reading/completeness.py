"""The sizes that files must have by their own headers, for the formats whose libraries do not check."""

import math
from typing import BinaryIO, Literal

from dassim_jax.errors import InputError
from dassim_jax.fields.reading.files import InputFile

_NETCDF_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
"""By the type's number: byte, char, short, int, float, double, and CDF-5's further integers."""

_TIFF_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
"""The other types take one byte."""

_TIFF_BLOCK_TAGS = {273: 279, 324: 325}
"""The tags with the offsets of strips and of tiles, and those with their sizes."""


def require_whole(file: InputFile) -> None:
    """Refuse a NetCDF 3 or TIFF file that is shorter than its header says.

    NetCDF 3 would read the missing end as zeros. TIFF would lose its last tags, such as the scale or the fill value.
    """
    size = file.path.stat().st_size
    with file.path.open("rb") as stream:
        mark = stream.read(4)
        try:
            if mark.startswith(b"CDF"):
                needed = _netcdf_size(_Header(stream, size, "big"), version=mark[3])
            elif mark.startswith((b"II", b"MM")):
                order = "little" if mark.startswith(b"II") else "big"
                needed = _tiff_size(_Header(stream, size, order), is_big=b"+" in mark)
            else:
                return
        except (EOFError, LookupError):
            raise InputError(f"{file} is cut short or damaged within its header. Fetch it again.") from None
    if size < needed:
        raise InputError(f"{file} is cut short: it has {size:,} of its {needed:,} bytes. Fetch it again.")


class _Header:
    """Reads whole numbers, and raises EOFError for anything beyond the file's end."""

    def __init__(self, stream: BinaryIO, size: int, order: Literal["big", "little"]) -> None:
        self.stream = stream
        self.size = size
        self.order: Literal["big", "little"] = order

    def number(self, width: int) -> int:
        content = self.stream.read(width)
        if len(content) < width:
            raise EOFError
        return int.from_bytes(content, self.order)

    def numbers(self, count: int, width: int) -> list[int]:
        if count * width > self.size:
            raise EOFError
        return [self.number(width) for _ in range(count)]

    def go_to(self, offset: int) -> None:
        if offset > self.size:
            raise EOFError
        self.stream.seek(offset)

    def skip(self, size: int) -> None:
        self.go_to(self.stream.tell() + size)


def _netcdf_size(header: _Header, version: int) -> int:
    """Where the last value of a classic, 64-bit offset or CDF-5 file ends. Padding after it holds nothing."""
    count_width = 8 if version == 5 else 4
    offset_width = 4 if version == 1 else 8

    def list_length() -> int:
        header.skip(4)  # The tag that says what is listed.
        return header.number(count_width)

    def skip_name() -> None:
        header.skip(_padded(header.number(count_width)))

    def skip_attributes() -> None:
        for _ in range(list_length()):
            skip_name()
            item_size = _NETCDF_TYPE_BYTES[header.number(4)]
            header.skip(_padded(item_size * header.number(count_width)))

    records = header.number(count_width)
    lengths = []
    for _ in range(list_length()):
        skip_name()
        lengths.append(header.number(count_width))
    skip_attributes()

    ends, slab_sizes, slab_ends = [0], [], []
    for _ in range(list_length()):
        skip_name()
        shape = [lengths[dimension] for dimension in header.numbers(header.number(count_width), count_width)]
        skip_attributes()
        size = _NETCDF_TYPE_BYTES[header.number(4)] * math.prod(length for length in shape if length)
        header.skip(count_width)  # The stated size, which overflows for large variables.
        end = header.number(offset_width) + size
        if 0 in shape:  # The record dimension has the length 0.
            slab_sizes.append(size)
            slab_ends.append(end)
        else:
            ends.append(end)
    if slab_sizes and records:
        # A record holds one slab of each such variable. They are padded, unless there is only one.
        record_size = sum(map(_padded, slab_sizes)) if len(slab_sizes) > 1 else slab_sizes[0]
        ends.append(max(slab_ends) + (records - 1) * record_size)
    return max(ends)


def _padded(size: int) -> int:
    return size + -size % 4


def _tiff_size(header: _Header, is_big: bool) -> int:
    """Where the last tag, strip or tile of any of a TIFF's images ends."""
    width = 8 if is_big else 4
    header.go_to(width)
    directory = header.number(width)
    seen, ends = {0}, [0]
    while directory not in seen:
        seen.add(directory)
        header.go_to(directory)
        blocks = {}
        for _ in range(header.number(8 if is_big else 2)):
            tag, kind = header.numbers(2, 2)
            count = header.number(width)
            item_size = _TIFF_TYPE_BYTES.get(kind, 1)
            entry_end = header.stream.tell() + width
            if count * item_size > width:  # The entry holds where the values are, and not the values.
                header.go_to(header.number(width))
                ends.append(header.stream.tell() + count * item_size)
            if tag in (*_TIFF_BLOCK_TAGS, *_TIFF_BLOCK_TAGS.values()):
                blocks[tag] = header.numbers(count, item_size)
            header.go_to(entry_end)
        for offsets, sizes in _TIFF_BLOCK_TAGS.items():
            ends += map(sum, zip(blocks.get(offsets, []), blocks.get(sizes, []), strict=False))
        directory = header.number(width)
    return max(ends)
