"""Zip, tar, gzip, bzip2 and xz around any format, unpacked into a temporary folder."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.reading import scratch
from dassim_jax.fields.reading.files import HEAD_BYTES, ZARR_MARKS, InputFile, explaining_damage, identify, kind_of

MOST_UNPACKED = 32_000_000_000
"""In bytes: eight fields of the largest size that is analyzed, in double precision."""

MOST_MEMBERS = 200_000
"""A Zarr store has a member for each chunk. Other archives have far fewer."""

_MOST_LAYERS = 5
"""Providers go as far as compressed files in a compressed tar in a zip, which is four."""

_BLOCK_BYTES = 2**22
_STREAMS = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_ARCHIVES = ("zip", "tar")

_SYSTEM_FILE = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)")
_DOCUMENT = re.compile(
    r"^(read_?me|licen[cs]e|copying|copyright|citation|changelog|manifest|checksum|md5sum|sha\d+sum|terms|disclaimer)"
    r"(s?$|s?[-_. ])|\.(md|rst|pdf|html?|xml|docx?|png|jpe?g|md5|sha\d+|idx|tfw|prj|ovr)$",
    re.IGNORECASE,
)


@contextlib.contextmanager
def unpacked(path: str | os.PathLike, role: str) -> Iterator[list[InputFile]]:
    """The files at a path: itself, or what it holds if it is compressed or an archive, in the order of their names.

    There is at least one. Readmes, licenses and the like are left out, unless there is nothing else. What was
    unpacked is removed when the context ends.

    Args:
        path: What the user gave.
        role: What the file is for, such as "background", for messages.
    """
    file = InputFile(*identify(path, role), name=str(Path(path)))
    if file.kind not in (*_STREAMS, *_ARCHIVES):
        yield [file]
        return
    try:
        folder = scratch.new_folder()
    except OSError as error:
        raise _no_room(file, error.strerror) from error
    try:
        yield _Unpacker(file, folder).contents(file, layers=0)
    finally:
        scratch.remove(folder)


class _Unpacker:
    """Unpacks one input, and counts all its layers against the limits."""

    def __init__(self, given: InputFile, folder: Path) -> None:
        self.given = given
        self.folder = folder
        self.free_bytes = shutil.disk_usage(folder).free
        self.written_bytes = 0
        self.members = 0

    def contents(self, file: InputFile, layers: int) -> list[InputFile]:
        """The files within one that lies under so many layers, with none of them packed."""
        if file.kind not in (*_STREAMS, *_ARCHIVES):
            return [file]
        if layers == _MOST_LAYERS:
            raise InputError(f"{self.given} is packed more than {_MOST_LAYERS} times over. Unpack it first.")
        target = Path(tempfile.mkdtemp(dir=self.folder))
        unpack = self._decompressed if file.kind in _STREAMS else self._extracted
        with explaining_damage(file, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError):
            try:
                inner = unpack(file, target)
            except RuntimeError as error:  # A password, or a method of compression that Python lacks.
                raise InputError(f"{file} cannot be unpacked ({error}). Unpack it with another program.") from error
        return [found for member in inner for found in self.contents(member, layers + 1)]

    def _decompressed(self, file: InputFile, target: Path) -> list[InputFile]:
        name = re.sub(r"(?i)(?<=\w)\.(gz|bz2|xz)$", "", file.path.name)
        with _STREAMS[file.kind](file.path, "rb") as stream:
            self._copy(stream, target / name, text_name=file.name)
        return [InputFile(*identify(target / name, "unpacked"), name=file.name)]

    def _extracted(self, file: InputFile, target: Path) -> list[InputFile]:
        members = _zip_members(file.path) if file.kind == "zip" else _tar_members(file.path)
        with contextlib.closing(members):
            for name, stream in members:
                # A member's name must not lead out of the folder, as "../x" or "C:\x" would.
                parts = [part.replace(":", "_") for part in re.split(r"[/\\]", name) if part.strip(". ")]
                if parts and not _SYSTEM_FILE.search("/".join(parts)):
                    self._copy(stream, target.joinpath(*parts))
        paths = list(_files_and_stores(target))
        if not paths:
            raise InputError(f"{file} is an archive with no file in it. Fetch it again.")
        found = []
        for path in [path for path in paths if not _is_document(path)] or paths:
            name = file.name if path == target else f"{path.relative_to(target).as_posix()} in {file}"
            found.append(InputFile(*identify(path, "unpacked"), name=name))
        return found

    def _copy(self, stream: Any, path: Path, text_name: str | None = None) -> None:
        """Write a stream to a file. With `text_name`, text stops at the limit for tables, under that name."""
        self.members += 1
        if self.members > MOST_MEMBERS:
            raise InputError(f"{self.given} holds more than {MOST_MEMBERS:,} files. Unpack it first.")
        path.parent.mkdir(parents=True, exist_ok=True)
        block = stream.read(_BLOCK_BYTES)
        is_table = text_name is not None and kind_of(block[:HEAD_BYTES]) == "text"
        with path.open("xb") as copy:
            while block:
                self._count(len(block))
                if is_table:
                    limits.require_text(copy.tell() + len(block), f"{text_name}, unpacked only in part,")
                try:
                    copy.write(block)
                    copy.flush()
                except OSError as error:
                    raise _no_room(self.given, error.strerror) from error
                block = stream.read(_BLOCK_BYTES)

    def _count(self, size: int) -> None:
        self.written_bytes += size
        if self.written_bytes > MOST_UNPACKED:
            raise InputError(f"{self.given} unpacks to more than {MOST_UNPACKED:,} bytes, the limit. Unpack it first.")
        if self.written_bytes > self.free_bytes:
            raise _no_room(self.given, f"only {self.free_bytes:,} bytes are free")


def _zip_members(path: Path) -> Generator[tuple[str, Any], None, None]:
    """Each file's name and stream. Of several with one name the last holds, as when Zarr rewrites its metadata."""
    with zipfile.ZipFile(path) as archive:
        for name in dict.fromkeys(archive.namelist()):
            if not name.endswith(("/", "\\")):
                with archive.open(name) as stream:
                    yield name, stream


def _tar_members(path: Path) -> Generator[tuple[str, Any], None, None]:
    """Each regular file's name and stream. Of several with one name the last holds, as tar itself has it."""
    with tarfile.open(path, "r:") as archive:
        members = {member.name: member for member in archive if member.isfile()}
        # A tar that is cut between two members reads as whole, but for the block of zeros that should end it.
        with path.open("rb") as file:
            file.seek(archive.offset)
            if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise EOFError("it lacks its end")
        for name, member in members.items():
            yield name, archive.extractfile(member)


def _files_and_stores(folder: Path) -> Iterator[Path]:
    """All files under a folder, with a Zarr store as one."""
    if any((folder / mark).exists() for mark in ZARR_MARKS):
        yield folder
        return
    for path in sorted(folder.iterdir()):
        if path.is_dir():
            yield from _files_and_stores(path)
        else:
            yield path


def _is_document(path: Path) -> bool:
    """Whether a member is by its name about the data, and its contents do not say otherwise."""
    if not _DOCUMENT.search(path.name) or path.suffix.lower() in (".csv", ".tsv"):
        return False
    _, kind = identify(path, "unpacked")
    return kind not in ("NetCDF", "Zarr", "GRIB", "BUFR", "Parquet") or path.suffix == ".idx"


def _no_room(file: InputFile, cause: object) -> InputError:
    return InputError(
        f"{file} cannot be unpacked into the folder for temporary files: {cause}. Set TMPDIR to a folder with more "
        "room, or unpack it first."
    )
