"""Running work on every core, in float64, without touching JAX's global configuration."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from coxjax._engine.devices import Placement, current, double_precision, placed
from coxjax._limits import core_count

T = TypeVar("T")
J = TypeVar("J")
S = TypeVar("S")
C = TypeVar("C")

_MOST_THREADS = 16  # beyond this, threads only queue for the interpreter


@cache
def thread_count() -> int:
    """One more than the cores that this process may use, as a thread often waits on a call."""
    return min(core_count() + 1, _MOST_THREADS)


class _Pool(ThreadPoolExecutor):
    """Once the main thread has ended, Python's pools refuse jobs. This one runs them in the caller.

    A fit may still come from a thread that was not joined, or from an `atexit` function.
    """

    def submit(self, work: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        try:
            return super().submit(work, *arguments, **options)
        except RuntimeError as refusal:
            if "shutdown" not in str(refusal):  # after any other failure the job is in the queue
                raise
        done: Future[T] = Future()
        try:
            done.set_result(work(*arguments, **options))
        except Exception as error:
            done.set_exception(error)
        return done


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits none of its parent's threads."""
    return _Pool(thread_count(), thread_name_prefix="coxjax")


def in_double(placement: Placement, work: Callable[..., T], *arguments: Any) -> T:
    """Call `work` on those devices and in float64. Both settings are local to a thread."""
    with double_precision(), placed(placement):
        return work(*arguments)


def in_background(work: Callable[..., T], *arguments: Any) -> Future[T]:
    """Begin work in another thread."""
    return _pool(os.getpid()).submit(in_double, current(), work, *arguments)


def as_ready(work: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
    """`map`, across threads. Jobs begin, and results come, in order. Calls cannot be nested."""
    jobs = list(zip(*arguments, strict=True))
    placement = current()

    def run(job: tuple[Any, ...]) -> T:
        return in_double(placement, work, *job)

    return map(run, jobs) if len(jobs) < 2 else _pool(os.getpid()).map(run, jobs)


def each(work: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """All the results of `as_ready`."""
    return list(as_ready(work, *arguments))


def relay(
    jobs: Sequence[J],
    start: C,
    begin: Callable[[J], S],
    hand_on: Callable[[J, S, C], C],
    finish: Callable[[J, S, C], T],
) -> list[T]:
    """Run jobs side by side, although each must hand a value to the next half way through.

    A job calls `begin`, waits for the value from the job before, passes `hand_on` of it to the
    job after, and calls `finish`. Only the jobs under way hold any state.
    """
    values: list[Future[C]] = [Future() for _ in range(len(jobs) + 1)]
    values[0].set_result(start)

    def run(job: J, mine: Future[C], onward: Future[C]) -> T:
        try:
            state = begin(job)
            onward.set_result(hand_on(job, state, mine.result()))
        finally:
            onward.cancel()  # if this job failed, the next must not wait for ever
        return finish(job, state, mine.result())

    try:
        return each(run, jobs, values[:-1], values[1:])
    finally:
        for value in values:
            value.cancel()
