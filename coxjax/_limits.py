"""The memory and cores that this process may use, and refusing a design that cannot be held."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from coxjax._errors import DataError

MAX_COLUMNS = 10_000
_SQUARE_MATRICES = 4  # the information, its factor, its inverse and a work array
_ALWAYS_FITS = 2**22  # bytes
_UNLIMITED = 2**62  # bytes; systems write "no limit" as a number beyond this, or as -1
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_bytes() -> float:
    """The least that the machine, its cgroups, Slurm and `ulimit` allow; infinite if none tells."""
    sizes = [_installed_bytes(), 2**20 * _slurm("MEM_PER_NODE")]
    sizes.append(2**20 * _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    for folder in _cgroups("memory"):
        sizes += _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes")
    if sys.platform != "win32":
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((size for size in sizes if 0 < size < _UNLIMITED), default=math.inf)


def within_memory(most: float, bytes_each: float) -> int:
    """A limit on a number of things, lowered if so many would not fit in memory."""
    return int(min(most, memory_bytes() / bytes_each))


def core_count() -> int:
    """The cores that this process may keep busy, by its affinity, its cgroups' quotas and Slurm."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [cores or 1, _slurm("CPUS_ON_NODE")]
    for folder in _cgroups("cpu"):
        quota = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(count for count in counts if count > 0)


def _installed_bytes() -> int:
    if sys.platform == "win32":
        # MEMORYSTATUSEX is eight words: its own length, then the physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else 0
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 0


def _slurm(name: str) -> int:
    """A count, or a size in MiB, from the job's allocation; 0 if there is none."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _cgroups(controller: str) -> set[str]:
    """The folders of this process's cgroups, of either version, and of all those above them.

    A container may see its own group at the top, under whatever name it is listed.
    """
    groups = [("", "/"), (controller, "/")]
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups.append((controllers, path))
    return {
        "/".join([str(_CGROUPS), mount, *path.split("/")[1:depth]]).rstrip("/")
        for mount, path in groups
        for depth in range(1, path.count("/") + 2)
    }


def _numbers(folder: str, *names: str) -> list[int]:
    """The numbers in those of the files that exist. One that says "max" gives none."""
    numbers = []
    for name in names:
        with contextlib.suppress(OSError, ValueError), open(f"{folder}/{name}", "rb") as file:
            numbers += [int(word) for word in file.read().split()]
    return numbers


def check_size(n: int, labels: Sequence[str], widths: Sequence[int]) -> None:
    p = sum(widths)
    needed = 8 * p * (n + _SQUARE_MATRICES * p)
    if p > MAX_COLUMNS:
        problem = f"has {p:,} columns, too many to fit in memory: the limit is {MAX_COLUMNS:,}"
    elif needed > _ALWAYS_FITS and needed > (available := memory_bytes()):
        problem = (
            f"has {n:,} rows and {p:,} columns, which need {needed / 1e9:,.1f} GB: the limit is "
            f"this machine's {available / 1e9:,.1f} GB of memory"
        )
    else:
        return
    width, label = max(zip(widths, labels, strict=True))
    if width == 1:
        raise DataError(f"The design {problem}. Use fewer columns.")
    raise DataError(
        f"The design {problem}. `{label}` alone makes {width:,} columns. Merge its levels, or "
        "if it identifies groups move it to strata() or cluster()."
    )
