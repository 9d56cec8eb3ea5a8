"""Compiling: `jax.jit` set for a short first call, and arrays padded so that its code is reused.

JAX's own configuration is left alone.
"""

import math
from collections.abc import Callable
from functools import cache, update_wrapper
from threading import Lock
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import jax
import numpy as np
from jax import Array

from coxjax._engine.devices import default_device
from coxjax._engine.threads import in_background

SMALL = 4096  # rows; up to here compiling costs far more than any padding
_ALIGNMENT = 64  # bytes; a CPU device reads memory aligned to this without copying it
T = TypeVar("T")
# On a CPU these halve the time to compile the kernels, which then run a little faster: each block
# already has a core to itself, so splitting its loops further only passes work between threads.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
# Unoptimised code compiles twice as fast again, and for small arrays runs in microseconds.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_SMALL = 16384  # values in the largest argument
_PROBING = Lock()  # so that threads do not each try the options


def bucket(size: int, least: int, steps: int = 1) -> int:
    """Round up to one of `steps` sizes between each power of two and the next."""
    unit = max((1 << (max(size, least) - 1).bit_length()) // (2 * steps), 1)
    return -(-max(size, least) // unit) * unit


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Zeros that a CPU device can use in place."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    skip = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return np.ndarray(shape, dtype, memory, skip)


def padded(values: np.ndarray, length: int, dtype: type | None = None) -> np.ndarray:
    """An aligned copy, with zeros added at the end."""
    result = aligned_zeros((length,), dtype or values.dtype.type)
    result[: len(values)] = values
    return result


@cache
def _known(**options: Any) -> bool:
    """Whether this version of XLA has all these options."""
    try:
        jax.jit(lambda x: x).lower(False).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(small: bool, sustained: bool) -> dict[str, Any]:
    """The options for a CPU, without those that this version of XLA lacks."""
    options: dict[str, Any] = _QUICK | _UNOPTIMISED if small else _QUICK
    if sustained:
        options = _QUICK if small else _QUICK | {"xla_cpu_use_fusion_emitters": True}
    if _known(**options):
        return options
    return {name: value for name, value in options.items() if _known(**{name: value})}


class Kernel(Generic[T]):
    """A function that is compiled for the platform on which it is called."""

    def __init__(self, function: Callable[..., T], static: tuple[str, ...], sustained: bool):
        update_wrapper(self, function)
        self.function, self.static, self._sustained = function, static, sustained
        self._compiled: dict[tuple[bool, bool], Callable[..., T]] = {}
        self._begun: set[tuple[Any, ...]] = set()
        KERNELS.add(self)

    def __call__(self, *args: Any) -> T:
        small = all(getattr(leaf, "size", 0) <= _SMALL for leaf in jax.tree.leaves(args))
        cpu = default_device().platform == "cpu"
        if (cpu, small) not in self._compiled:
            with _PROBING:
                options = _options(small, self._sustained) if cpu else None
            jitted = jax.jit(self.function, static_argnames=self.static, compiler_options=options)
            self._compiled.setdefault((cpu, small), jitted)
        return self._compiled[cpu, small](*args)

    def ahead(self, *args: Any) -> None:
        """Compile for such arguments in another thread. A call that comes sooner waits for it."""
        key = default_device(), *(getattr(leaf, "shape", leaf) for leaf in jax.tree.leaves(args))
        if key not in self._begun:
            self._begun.add(key)
            in_background(self, *args)


KERNELS: WeakSet[Kernel[Any]] = WeakSet()  # the tests lower each of these for CUDA


def kernel(*static: str, sustained: bool = False) -> Callable[[Callable[..., T]], Kernel[T]]:
    """Compile a function that is only ever called from the host, with these static arguments.

    A `sustained` one runs for long enough to repay a slower compiler.
    """
    return lambda function: Kernel(function, static, sustained)


def stored(values: Array) -> Array:
    """The same values, computed once. XLA would otherwise redo them for each read of a gather.

    It fuses through an optimisation barrier, but not into a scatter.
    """
    return values.at[np.zeros(2, np.int32)].add(0)
