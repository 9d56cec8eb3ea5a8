"""Measure time, peak memory, compilations and agreement."""

import multiprocessing
import os
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")

# A contender that has run this long is not run again: long runs vary little.
_ENOUGH_SECONDS = 7.0


@dataclass(frozen=True)
class Settings:
    """What the command line asked for."""

    quick: bool
    runs: int
    peers: tuple[str, ...]

    def size(self, full: int) -> int:
        return full // 100 if self.quick else full


@dataclass(frozen=True)
class Run:
    """The time that a fit took, and its answer."""

    seconds: float
    coef: np.ndarray
    cov: np.ndarray


def timed(fit: Callable[[], tuple[ArrayLike, ArrayLike]]) -> Run:
    """Time a function up to having its coefficients and covariance as NumPy arrays."""
    began = time.perf_counter()
    coef, cov = map(np.asarray, fit())
    return Run(time.perf_counter() - began, coef, cov)


def alternate(contenders: Mapping[str, Callable[[], Run]], runs: int) -> dict[str, Run]:
    """Each contender's median time. They take turns, so that a slow spell hits them all."""
    done: dict[str, list[Run]] = {name: [] for name in contenders}
    for _ in range(runs):
        for name, contender in contenders.items():
            if sum(run.seconds for run in done[name]) < _ENOUGH_SECONDS:
                done[name].append(contender())
    return {name: median(results) for name, results in done.items()}


def median(runs: list[Run]) -> Run:
    """The last answer with the median time."""
    return replace(runs[-1], seconds=statistics.median(run.seconds for run in runs))


def difference(ours: Run, others: Iterable[Run]) -> float | None:
    """The largest relative gap between our answer and any other; None if there is no other.

    Coefficients are measured against the largest one, and covariances against the product of the
    two standard errors: an absolute 1e-6 would pass any covariance from a million rows.
    """
    gaps = []
    for other in others:
        se = np.sqrt(np.diag(other.cov))
        gaps.append(_coefficient_gap(ours, other))
        gaps.append(np.max(np.abs(ours.cov - other.cov) / np.outer(se, se)))
    return float(np.max(gaps)) if gaps else None


def coefficient_difference(ours: Run, others: Iterable[Run]) -> float | None:
    """As `difference`, for replicates, which have no covariance of their own."""
    gaps = [_coefficient_gap(ours, other) for other in others]
    return float(np.max(gaps)) if gaps else None


def _coefficient_gap(ours: Run, other: Run) -> float:
    return float(np.max(np.abs(ours.coef - other.coef)) / np.max(np.abs(other.coef)))


def in_fresh_process(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call a module-level function in a new interpreter, where nothing is compiled yet."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=_ignore_compilation_cache) as pool:
        return pool.submit(function, *args, **kwargs).result()


def _ignore_compilation_cache() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["COXJAX_CACHE"] = "off"


def with_peak_memory(function: Callable[[], T]) -> tuple[T, int | None]:
    """The result, and the process's peak resident bytes above those it held before the call.

    The peak covers the life of the process, so use a fresh one. It is None except on Linux.
    """
    before = _resident("VmRSS")
    result = function()
    peak = peak_memory()
    return result, None if peak is None or before is None else peak - before


def peak_memory() -> int | None:
    """The most resident bytes that the process has held. It is None except on Linux."""
    return _resident("VmHWM")


def _resident(field: str) -> int | None:
    status = Path("/proc/self/status")
    if not status.exists():
        return None
    return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", status.read_text())[0])


@contextmanager
def compilations() -> Iterator[list[float]]:
    """A list that gains the duration of each XLA compilation inside the block."""
    seen: list[float] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
