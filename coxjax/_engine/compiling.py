"""`jax.jit` with the compiler set for a short first call, leaving JAX's configuration alone."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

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


@cache
def _options(small: bool, sustained: bool) -> dict[str, Any] | None:
    """None on an accelerator, or if this version of XLA lacks one of the options."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = _QUICK | _UNOPTIMISED if small else _QUICK
    if sustained:
        options = _QUICK if small else _QUICK | {"xla_cpu_use_fusion_emitters": True}
    try:
        jax.jit(lambda x: x).lower(False).compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


def kernel(*static: str, sustained: bool = False) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Compile a function that is only ever called from the host, with these static arguments.

    A `sustained` one runs for long enough to repay a slower compiler.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @cache
        def compiled(small: bool) -> Callable[..., T]:
            return jax.jit(
                function, static_argnames=static, compiler_options=_options(small, sustained)
            )

        @wraps(function)
        def call(*args: Any) -> T:
            small = all(getattr(leaf, "size", 0) <= _SMALL for leaf in jax.tree.leaves(args))
            return compiled(small)(*args)

        return call

    return decorate
