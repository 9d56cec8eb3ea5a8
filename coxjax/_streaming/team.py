"""The processes that share a fit, as seen from one of them.

Those that `jax.distributed` has joined talk through its all-gather. Any exchange can carry an error
in place of a value. So a process that fails makes one more exchange, and the others raise its error
from whichever exchange they have reached.
"""

import hashlib
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import ArrayLike

from coxjax._errors import DataError, FormulaError
from coxjax._typing import Floats, Ints

T = TypeVar("T")

_ROUND = 2**22  # values that one round of `deal` brings to a member
_FIRST = 2048  # bytes that go with the header; a longer message takes a second all-gather
_VALUE, _DONE, _ERROR = range(3)
_PASSED_ON = (DataError, FormulaError, ValueError, TypeError, OSError, MemoryError, ImportError)


class Team:
    """A process on its own. `distributed.joined` gives a team of several.

    All members must make the same exchanges in the same order, and from one thread.
    """

    rank = 0
    size = 1

    def collect(self, value: T) -> list[T]:
        """Every member's value, in order of rank.

        A value is a small array, number or string, or a tuple of them. Lengths may differ.
        """
        return [value]

    def gather(self, values: ArrayLike) -> np.ndarray:
        """Every member's array, of one shape, along a new first axis."""
        return np.stack(self.collect(np.asarray(values)))

    def total(self, values: ArrayLike) -> np.ndarray:
        """The sum over the members. All add in one order, so all get the same bits."""
        return np.asarray(self.gather(values).sum(0))

    def in_turn(self, work: Callable[[int], Floats | None], count: int) -> Iterator[Floats | None]:
        """`work` of each number below `count`, in order. The members take one each per round."""
        for first in range(0, count, self.size):
            own = work(first + self.rank) if first + self.rank < count else None
            results = self.collect((own is not None, np.empty(0) if own is None else own))
            yield from (result if found else None for found, result in results[: count - first])

    def deal(self, batches: Iterable[tuple[Ints, Floats]]) -> Iterator[tuple[Ints, Floats]]:
        """Pass (keys, rows of values) round, so that all rows with one key reach one member."""
        pieces = (
            (keys[lo : lo + step], values[lo : lo + step])
            for keys, values in batches
            for step in [max(_ROUND // self.size // (values.shape[1] + 1), 1)]
            for lo in range(0, len(keys), step)
        )
        nothing = np.zeros(0, np.int64), np.zeros((0, 0))
        while offered := [o for o in self.collect(next(pieces, nothing)) if len(o[0])]:
            keys, values = map(np.concatenate, zip(*offered, strict=True))
            scrambled = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
            mine = scrambled % np.uint64(self.size) == self.rank
            if mine.any():
                yield keys[mine], values[mine]


ALONE = Team()


def _encode(leaves: list[Any]) -> bytes:
    buffer = io.BytesIO()
    for leaf in leaves:
        np.save(buffer, leaf, allow_pickle=False)
    return buffer.getvalue()


def _decode(message: bytes) -> list[Any]:
    buffer, leaves = io.BytesIO(message), []
    while buffer.tell() < len(message):
        leaf = np.load(buffer, allow_pickle=False)
        leaves.append(leaf if leaf.ndim else leaf.item())
    return leaves


class _Processes(Team):
    def __init__(self) -> None:
        self.rank, self.size = jax.process_index(), jax.process_count()
        self._listening = True  # whether the others will make another exchange

    def _all_gather(self, message: bytes, length: int) -> list[bytes]:
        padded = np.frombuffer(message.ljust(length, b"\0"), np.uint8)
        try:
            return [row.tobytes() for row in multihost_utils.process_allgather(padded)]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise self._lost() from error

    def _lost(self) -> ConnectionError:
        return ConnectionError(
            f"Process {self.rank} of {self.size} has lost touch with the others. One may have "
            "been killed or run out of memory: see their logs, then start all of them again."
        )

    def meet(self) -> None:
        """Wait for all, then connect: the first all-gather fails if they come 30 s apart."""
        devices = jax.devices()
        try:
            with multihost_utils.live_devices(devices) as alive:
                complete = len(alive) == len(devices)
        except Exception as error:
            raise self._lost() from error
        if not complete:
            raise self._lost()
        self.collect(())

    def _exchange(self, kind: int, leaves: list[Any]) -> list[tuple[int, list[Any]]]:
        message = _encode(leaves)
        header = bytes([kind]) + len(message).to_bytes(7, "little")
        self._listening = False
        heads = self._all_gather(header + message[:_FIRST], 8 + _FIRST)
        lengths = [int.from_bytes(head[1:8], "little") for head in heads]
        if max(lengths) > _FIRST:  # powers of 2, because each length is compiled
            rests = self._all_gather(message[_FIRST:], 1 << (max(lengths) - _FIRST).bit_length())
            heads = [head + rest for head, rest in zip(heads, rests, strict=True)]
        self._listening = all(head[0] == _VALUE for head in heads)
        return [(h[0], _decode(h[8 : 8 + n])) for h, n in zip(heads, lengths, strict=True)]

    def _in_step(self, kind: int, leaves: list[Any]) -> list[list[Any]]:
        replies = self._exchange(kind, leaves)
        for rank, (other, reply) in enumerate(replies):
            if other == _ERROR:
                error = {error.__name__: error for error in _PASSED_ON}.get(reply[0], RuntimeError)
                raise error(f"Process {rank} of {self.size} stopped: {reply[1]}")
        if any(other != kind or len(reply) != len(leaves) for other, reply in replies):
            self._listening = False
            raise RuntimeError("The processes are out of step. All must make the same calls.")
        return [reply for _, reply in replies]

    def collect(self, value: T) -> list[T]:
        leaves, structure = jax.tree.flatten(value)
        return [jax.tree.unflatten(structure, reply) for reply in self._in_step(_VALUE, leaves)]

    def finish(self) -> None:
        """Wait for the others, any of which may still fail."""
        self._in_step(_DONE, [])

    def fail(self, error: BaseException) -> None:
        """Tell the others, unless they know."""
        if self._listening:
            name = next((kind.__name__ for kind in _PASSED_ON if isinstance(error, kind)), "")
            with suppress(ConnectionError):
                self._exchange(_ERROR, [name, str(error) if name else repr(error)])


def _digest(thing: object) -> str:
    content = thing.tobytes() if isinstance(thing, np.ndarray) else repr(thing).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def require_same(team: Team, **things: object) -> None:
    """Refuse unless each of these is one array, or has one `repr`, in all the processes."""
    if team.size == 1:
        return
    found = team.collect(tuple(map(_digest, things.values())))
    for rank, theirs in enumerate(found):
        unlike = [name for name, a, b in zip(things, found[0], theirs, strict=True) if a != b]
        if unlike:
            raise ValueError(
                f"Processes 0 and {rank} differ in their {' and '.join(unlike)}. Every process "
                "must make the same call on the same files; each then takes its own share."
            )


@contextmanager
def joined() -> Iterator[Team]:
    """All of JAX's processes, each of which must enter. An error in one is raised in all."""
    if not jax.distributed.is_initialized() or jax.process_count() == 1:
        yield ALONE
        return
    team = _Processes()
    team.meet()
    try:
        yield team
    except BaseException as error:  # Ctrl-C too: it cannot reach one that waits in an exchange
        team.fail(error)
        raise
    team.finish()
