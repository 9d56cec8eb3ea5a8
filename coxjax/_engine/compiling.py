"""Compiling: `jax.jit` set for a short first call, and arrays padded so that its code is reused.

JAX's own configuration is left alone.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cache, update_wrapper
from inspect import signature
from threading import Lock
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import jax
import numpy as np
from jax import Array

from coxjax._engine import executables
from coxjax._engine.devices import default_device, double_precision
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
_KEPT = tuple(f"coxjax.{name}." for name in executables.SOURCES)
MOST_PROGRAMS = 128  # each holds some tens of memory maps, of which a process may have 65,530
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


class _Program:
    """A kernel for one signature. Dropping it releases its code, which JAX by itself never does."""

    def __init__(self) -> None:
        self.lock = Lock()  # a call that comes during the compilation waits for it
        self.run: Callable[..., Any] | None = None


_programs: OrderedDict[tuple[Any, ...], _Program] = OrderedDict()  # the most recently used last
_listing = Lock()


def _program(key: tuple[Any, ...]) -> _Program:
    with _listing:
        if (program := _programs.get(key)) is None:
            program = _programs[key] = _Program()
            while len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
    return program


class Kernel(Generic[T]):
    """A function that is compiled for the platform and the shapes on which it is called."""

    def __init__(self, function: Callable[..., T], static: tuple[str, ...], sustained: bool):
        update_wrapper(self, function)
        self.function, self.static, self._sustained = function, static, sustained
        parameters = signature(function).parameters
        self._places = [i for i, name in enumerate(parameters) if name in static]
        self._name = f"{function.__module__}.{function.__qualname__}"
        # A local function's code goes with the function, which may close over a user's data.
        self._own: dict[Any, _Program] | None = {} if "<locals>" in self._name else None
        KERNELS.add(self)

    def __call__(self, *args: Any) -> T:
        key, arrays = self._signature(args)
        program = _program(key) if self._own is None else self._own.setdefault(key[1:], _Program())
        if program.run is None:
            with program.lock:
                program.run = program.run or self._compile(key, arrays)
        result: T = program.run(*arrays)
        return result

    @double_precision()
    def ahead(self, *args: Any) -> None:
        """Compile for such arguments in another thread. A call that comes sooner waits for it."""
        if self._signature(args)[0] not in _programs:
            in_background(self, *args)

    def _signature(self, args: Sequence[Any]) -> tuple[tuple[Any, ...], list[Any]]:
        """What decides the code, and the arguments with None for the static ones."""
        arrays, static = list(args), []
        for i in self._places:
            if i < len(args):
                static.append(args[i])
                arrays[i] = None
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple([(getattr(v, "shape", ()), getattr(v, "dtype", type(v))) for v in leaves])
        wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        return (self, default_device(), tuple(static), structure, shapes, wide), arrays

    def _compile(self, key: tuple[Any, ...], arrays: list[Any]) -> Any:
        _, device, static, _, shapes, _ = key
        function, fixed = self.function, dict(zip(self._places, static, strict=False))

        def program(*arrays: Any) -> T:
            return function(*(fixed.get(i, value) for i, value in enumerate(arrays)))

        def jitted() -> Any:
            small = all(math.prod(shape) <= _SMALL for shape, _ in shapes)
            with _PROBING:
                options = _options(small, self._sustained) if device.platform == "cpu" else None
            return jax.jit(program, compiler_options=options)

        program.__name__ = self.function.__name__
        ours = self._name.startswith(_KEPT) and self._own is None
        plain = all(isinstance(value, str | int) for value in static)
        if not (ours and plain and jax.device_count() == 1):
            return jitted()
        name = repr((self._name, device.device_kind, device.client.platform_version, *key[2:]))
        return executables.kept(name, lambda: jitted().lower(*arrays).compile())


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
