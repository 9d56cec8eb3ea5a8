"""Refuse a design that cannot be held, before any of it is made."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from coxjax._errors import DataError

MAX_COLUMNS = 10_000
_SQUARE_MATRICES = 4  # the information, its factor, its inverse and a work array
_ALWAYS_FITS = 2**22  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> float:
    """The memory of the machine or container; infinite where the system does not tell."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)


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
