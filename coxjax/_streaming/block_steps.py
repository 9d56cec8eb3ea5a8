"""The engine's kernels for scores and hazards, run on blocks that are read one at a time."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from jax import Array

from coxjax._core.sums import Risks
from coxjax._engine.baseline import Baseline, _jumps, by_rising_time
from coxjax._engine.blocks import Block
from coxjax._engine.likelihood import Point
from coxjax._engine.residuals import _scores, _spread
from coxjax._engine.threads import relay
from coxjax._typing import Floats, Ints


def relay_scores(
    point: Point,
    among: range,
    back: Floats,
    closes: Callable[[int], bool],
    use: Callable[[int, Floats], None],
    events_only: bool = False,
) -> Floats:
    """Hand `use` the padded `_scores` of each of these blocks, which run from later to earlier.

    `back` is what the later blocks returned, or (3, columns) zeros. `closes` tells whether a block
    closes its first slot.
    """
    blocks, handed = point.blocks, {}
    Begun = tuple[tuple[Block, Risks, Array, Array, Array], Floats]

    def begin(i: int) -> Begun:
        block, (risks, sums, expected) = blocks.parts[i], point.replay(i)
        mean, slope, head = _spread(block, risks, sums, point.carries.columns[i])
        return (block, risks, expected, mean, slope), np.asarray(head)

    def hand_on(i: int, begun: Begun, back: Floats) -> Floats:
        head = begun[1]
        return np.vstack(
            [head[:2] + blocks.transfer[i].T @ back[:2], (head if closes(i) else back)[2]]
        )

    def finish(i: int, begun: Begun, back: Floats) -> None:
        use(i, np.asarray(_scores(*begun[0], back, events_only)))
        if i == among[-1]:
            handed[i] = hand_on(i, begun, back)

    relay(among, back, begin, hand_on, finish)
    return handed[among[-1]]


def block_jumps(point: Point, i: int, with_mean: bool) -> tuple[Array, Array | None]:
    """What `slot_jumps` gives for one block. It means something only for the slots closed there."""
    risks, sums, _ = point.replay(i)
    return _jumps(point.blocks.parts[i], risks, sums, point.carries.columns[i], with_mean)


def uncentred(
    stratum: Ints,
    time: Floats,
    events: Floats,
    table: Floats,
    mean: Floats | None,
    coef: Floats,
    centres: Floats,
    offset_centre: float,
) -> Baseline:
    """As `by_rising_time`, from the slots themselves and the centres of `Columns`."""
    layout: Any = SimpleNamespace(
        stream=SimpleNamespace(stratum=stratum, time=time, events=events),
        columns=SimpleNamespace(centres=centres, offset_centre=offset_centre),
    )
    return by_rising_time(layout, coef, table, mean)
