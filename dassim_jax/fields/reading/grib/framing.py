"""Whether a GRIB file is whole."""

import os

from dassim_jax.fields.reading.files import InputFile

_MOST_GAP_BYTES = 2**16
"""How much is looked at before a message or the end. Padding and bulletins' headers take far less."""


def require_whole_messages(file: InputFile) -> None:
    """ecCodes skips whatever does not start with "GRIB" and an edition, and with it the stump of a message.

    Raises:
        EOFError: A message lacks its start or its end.
    """
    import eccodes

    spans = list(eccodes.codes_extract_offsets_sizes(os.fspath(file.path), eccodes.CODES_PRODUCT_GRIB, True))
    size = file.path.stat().st_size
    gap_starts = [0, *(offset + length for offset, length in spans)]
    gap_ends = [*(offset for offset, _ in spans), size]
    with file.path.open("rb") as stream:
        for start, end in zip(gap_starts, gap_ends, strict=True):
            stream.seek(max(start, end - _MOST_GAP_BYTES))
            gap = stream.read(max(end - stream.tell(), 0)).rstrip(b"\0")
            if gap.endswith(b"7777") and b"BUFR" not in gap:
                raise EOFError(f"the message before byte {end:,} lacks its start")
            if end == size and (b"GRIB" in gap[-16:] or gap.endswith((b"G", b"GR", b"GRI"))):
                raise EOFError("its last message lacks its end")
