"""How much of the host's memory this process may take: the machine's, or less in a container or a batch job."""

import contextlib
import os
import re
import sys
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dassim_jax.errors import InputError

_OWN_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
"""The file that holds a control group's limit, by the type of its file system: versions 2 and 1."""

_SLURM_UNITS = {"K": 2**10, "": 2**20, "M": 2**20, "G": 2**30, "T": 2**40}
"""Slurm counts in mebibytes unless a letter follows."""


class MemoryLimit(NamedTuple):
    """The most memory that some work can have."""

    size: int
    """In bytes."""
    holder: str
    """What sets it, as words that the size can follow, such as "this machine has"."""

    def require(self, needed: float, what: str, remedy: str) -> None:
        """Refuse work that needs more bytes than this."""
        if needed > self.size:
            raise InputError(
                f"{what} needs about {_in_words(needed)} of memory, and {self.holder} {_in_words(self.size)}. {remedy}"
            )


def require_host_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before they are allocated, NumPy arrays or tables of `size` bytes that the host cannot hold."""
    host_limit().require(size, what, remedy)


def host_limit() -> MemoryLimit:
    """The tightest of the machine's memory and the limits that are set on this process."""
    sizes = {
        "this machine has": _physical_memory(),
        "this Slurm job may use": _slurm_limit(),
        "this container or job may use": _control_group_limit(),
        "ulimit allows": _resource_limit(),
    }
    return min(MemoryLimit(size, holder) for holder, size in sizes.items() if size is not None)


def _in_words(size: float) -> str:
    """A number of bytes, to three digits or so."""
    if size >= 100e9:
        return f"{size / 1e9:,.0f} GB"
    for unit, factor in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * factor:  # From here on, three digits round to 1.
            return f"{size / factor:.3g} {unit}"
    return f"{size:.0f} bytes"


def _physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    import psutil  # Only Windows needs it.

    return psutil.virtual_memory().total


def _resource_limit() -> int | None:
    """What `ulimit -v` and `ulimit -d` allow, as Grid Engine and LSF set them."""
    if sys.platform == "win32":
        return None
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=None)


def _slurm_limit() -> int | None:
    """What the job asked for on this node. Some clusters enforce that by polling, with no control group."""
    if per_node := _slurm_bytes("SLURM_MEM_PER_NODE"):
        return per_node
    per_cpu = _slurm_bytes("SLURM_MEM_PER_CPU")
    cpus = os.environ.get("SLURM_CPUS_ON_NODE") or os.environ.get("SLURM_CPUS_PER_TASK") or "1"
    if per_cpu and cpus.isdecimal():
        return per_cpu * max(int(cpus), 1)
    return None


def _slurm_bytes(variable: str) -> int:
    """A size from Slurm's environment, or 0, which to Slurm means all of the node's memory."""
    match = re.fullmatch(r"(\d+)([KMGT]?)B?", os.environ.get(variable, "").strip().upper())
    if match is None:
        return 0
    return int(match[1]) * _SLURM_UNITS[match[2]]


def _control_group_limit() -> int | None:
    """The tightest limit of Linux's control groups: that of the process's own, or of any that contains it."""
    limits = []
    for file in _limit_files():
        # A group with no limit lacks the file, or has "max" in it.
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min((limit for limit in limits if limit > 0), default=None)


def _limit_files() -> list[Path]:
    """The files that may hold a limit, from the process's own group up to the highest that is mounted."""
    try:
        groups = _own_groups()
        mounts = (_OWN_PROCESS / "mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return []
    files = []
    for line in mounts:
        # The fields are those of proc_pid_mountinfo(5).
        mount = re.fullmatch(r"\S+ \S+ \S+ (?P<root>\S+) (?P<folder>\S+) .* - (?P<type>cgroup2?) (?P<rest>.*)", line)
        if mount is None or mount["type"] not in groups:
            continue
        if mount["type"] == "cgroup" and "memory" not in mount["rest"]:
            continue  # Version 1 mounts each controller apart.
        group = groups[mount["type"]]
        below_mount = PurePosixPath()
        if group.is_relative_to(mount["root"]) and ".." not in group.parts:
            below_mount = group.relative_to(mount["root"])
        for folder in (below_mount, *below_mount.parents):
            files.append(Path(mount["folder"], folder, _LIMIT_FILES[mount["type"]]))
    return files


def _own_groups() -> dict[str, PurePosixPath]:
    """The groups that account for this process's memory, by the type of their file system."""
    groups = {}
    for line in (_OWN_PROCESS / "cgroup").read_text(errors="replace").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups
