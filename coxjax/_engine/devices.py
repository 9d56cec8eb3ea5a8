"""Where the work runs: reading `device=`, and keeping a fit and its later analyses there."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from inspect import getattr_static
from types import FunctionType
from typing import Any, ParamSpec, Self, TypeVar

import jax
import numpy as np
from jax._src.xla_bridge import backends_are_initialized
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from coxjax._limits import memory_bytes

DeviceOption = Any  # None, a platform's name, a jax.Device, a list of them, or a Mesh
AXIS = "shards"  # the one axis of `Placement.mesh`

_ALL_ACCELERATORS = False  # tests set this, to take the accelerator's branches on a CPU
_UNREPORTED_BYTES = 8e9  # for an accelerator that does not tell its memory
_USABLE = 0.8  # of the free memory; the rest is for the compiler's scratch space
P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class Placement:
    """One device, or several of one platform in the order in which they share the work."""

    devices: tuple[Any, ...]

    @property
    def first(self) -> Any:
        """The device of this process that takes whatever is not shared."""
        return next(d for d in self.devices if d.process_index == d.client.process_index())

    @property
    def local(self) -> Placement:
        """The devices of this process."""
        mine = self.first.process_index
        return Placement(tuple(d for d in self.devices if d.process_index == mine))

    @property
    def several(self) -> bool:
        return len(self.devices) > 1

    @property
    def accelerator(self) -> bool:
        """Whether calls and transfers are dear, and wide arrays cheap."""
        return _ALL_ACCELERATORS or self.devices[0].platform != "cpu"

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    def by_rows(self, values: np.ndarray) -> jax.Array:
        """An array with an equal share of its rows on each device."""
        array: jax.Array = self._put(values, PartitionSpec(AXIS))
        return array

    def everywhere(self, values: Any) -> Any:
        """A pytree with a whole copy on each device."""
        return self._put(values, PartitionSpec())

    def _put(self, values: Any, spec: PartitionSpec) -> Any:
        where = NamedSharding(self.mesh, spec) if self.several else None
        with double_precision(), placed(self):
            return jax.device_put(values, where, may_alias=True)

    def memory_budget(self) -> float:
        """The bytes that new arrays may take on each device."""
        local = self.local.devices
        if local[0].platform == "cpu":
            return _USABLE * memory_bytes() / len(local)
        return _USABLE * min(_free_bytes(device.memory_stats() or {}) for device in local)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices belong to a process, so what is unpickled goes to the reader's default."""
        return current, ()


def _free_bytes(stats: dict[str, int]) -> float:
    if not stats.get("bytes_limit"):
        return _UNREPORTED_BYTES
    return max(stats["bytes_limit"] - stats.get("bytes_in_use", 0), 0)


_chosen: ContextVar[Placement | None] = ContextVar("placement", default=None)


def default_device() -> Any:
    """The device on which JAX would now put a new array."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def current() -> Placement:
    """The placement of the innermost `placed`, or else JAX's default device."""
    return _chosen.get() or Placement((default_device(),))


@contextmanager
def placed(placement: Placement) -> Iterator[Placement]:
    """Run the block's JAX work there. `threads` passes this on; JAX's own settings are restored."""
    token = _chosen.set(placement)
    try:
        with jax.default_device(placement.first):
            yield placement
    finally:
        _chosen.reset(token)


@contextmanager
def double_precision() -> Iterator[None]:
    """The settings that all the engine's JAX work needs, for this thread and this block only."""
    check_not_forked()
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


_jax_process: int | None = None  # the one that started JAX, noted when it forks


def _note_fork() -> None:
    global _jax_process
    if _jax_process is None and backends_are_initialized():
        _jax_process = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_fork)


def check_not_forked() -> None:
    """A forked child inherits JAX's queues without their threads, and would wait for ever."""
    if _jax_process not in (None, os.getpid()):
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX cannot run in it. Start "
            "workers with 'spawn', as in multiprocessing.get_context('spawn').Pool(), or use "
            "threads."
        )


def as_placement(device: DeviceOption, *, only_one: str | None = None) -> Placement:
    """Read `device=`. `only_one` names work that cannot be shared, for which a list is refused."""
    if device is None:
        return _in_double_precision((current().first,) if only_one else current().devices)
    if isinstance(device, str):
        return Placement((_named(device),))
    if isinstance(device, Mesh):
        device = device.devices
    if isinstance(device, np.ndarray):
        device = list(device.flat)
    devices = tuple(device) if isinstance(device, Sequence) else (device,)
    if not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise ValueError(
            "device must be a platform's name such as 'cpu' or 'gpu', one of jax.devices(), a "
            f"list of them, or a jax.sharding.Mesh, not {device!r:.80}."
        )
    if len(set(devices)) < len(devices):
        raise ValueError("device lists the same device twice. List each one once.")
    if len({one.platform for one in devices}) > 1:
        raise ValueError("device mixes platforms. List devices of one platform only.")
    if any(one.process_index != one.client.process_index() for one in devices):
        raise ValueError(
            "device belongs to another process. Use jax.local_devices(); to fit across processes, "
            "give coxph a scan_parquet."
        )
    if only_one and len(devices) > 1:
        raise ValueError(
            f"{only_one} runs on one device, but device lists {len(devices)}. Pass one of them."
        )
    return _in_double_precision(devices)


def _named(platform: str) -> Any:
    try:
        found = jax.local_devices(backend=platform) if platform else []
    except RuntimeError:
        found = []
    if not found:
        here = " and ".join(map(repr, sorted({"cpu", jax.default_backend()})))
        hint = " For an NVIDIA GPU, install coxjax[cuda]." if platform in ("gpu", "cuda") else ""
        raise ValueError(
            f"device={platform!r} is not available: JAX finds only {here}.{hint} To choose among "
            "a platform's devices, pass one of jax.devices()."
        )
    return _in_double_precision(found[:1]).first


def _in_double_precision(devices: Sequence[Any]) -> Placement:
    if (platform := devices[0].platform).lower() in ("tpu", "metal", "mps"):
        raise ValueError(
            f"A fit needs native double precision, which a {platform} device lacks. Pass "
            "device='cpu', or a GPU."
        )
    return Placement(tuple(devices))


def beside_result(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function on the devices of the first `Resident` among its arguments, if any."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for value in (*args, *kwargs.values()):
            if isinstance(value, Resident):
                with placed(value._placement):
                    return function(*args, **kwargs)
        return function(*args, **kwargs)

    return call


class Resident:
    """A result that remembers the placement in force when it was made.

    Its public members and its printout, inherited or its own, all run there.
    """

    _placement: Placement

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        object.__setattr__(self, "_placement", current())
        return self

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in dir(cls):
            if name.startswith("_") and name != "_printout":
                continue
            member = getattr_static(cls, name)
            if isinstance(member, FunctionType):
                setattr(cls, name, beside_result(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(beside_result(member.fget)))
