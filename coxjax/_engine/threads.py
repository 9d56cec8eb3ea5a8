"""Running work on every core, in float64, without touching JAX's global configuration."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_MOST_THREADS = 16  # beyond this, threads only queue for the interpreter


@cache
def thread_count() -> int:
    """The number of cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="coxjax")


def each(work: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """`map`, across threads. `work` must not call `each`."""
    jobs = list(zip(*arguments, strict=True))
    device = jax.config.values["jax_default_device"]

    def run(part: list[tuple[Any, ...]]) -> list[T]:
        # Both settings are local to a thread.
        with jax.enable_x64(True), jax.default_device(device):
            return [work(*job) for job in part]

    if len(jobs) < 2 or thread_count() == 1:
        return run(jobs)
    size = min(max(len(jobs) // (8 * thread_count()), 1), 8)  # short, so an interrupt is prompt
    parts = (jobs[i : i + size] for i in range(0, len(jobs), size))
    return [result for part in _pool(os.getpid()).map(run, parts) for result in part]
