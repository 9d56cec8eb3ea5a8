"""The engine's blocks, kept in a scratch file and read one at a time."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from coxjax._core.sets import RiskSets
from coxjax._engine.backends.blocks import Block, Blocks, Run, lay_out
from coxjax._engine.devices import double_precision
from coxjax._engine.padding import SMALL
from coxjax._engine.threads import each
from coxjax._streaming.blocks_rows import write_rows
from coxjax._streaming.blocks_shelf import Place, Shelf
from coxjax._streaming.blocks_slots import Keys, Slots, Summary, edges_between, find_slots
from coxjax._streaming.share import Team
from coxjax._streaming.sorting import SortedChunk
from coxjax._typing import Floats

_SETS = RiskSets._fields[: RiskSets._fields.index("spans")]


class _Parts(Sequence[Block]):
    """Each thread keeps the block that it last read, as a pass asks for one several times."""

    def __init__(self, shelf: Shelf, columns: list[Place], sets: list[Place]) -> None:
        self._shelf, self._columns, self._sets = shelf, columns, sets

    def __len__(self) -> int:
        return len(self._sets)

    def __getitem__(self, i: Any) -> Any:
        last = vars(self._shelf.last)
        if i not in last:
            last.clear()
            arrays = self._shelf.view(self._columns[i]) | self._shelf.view(self._sets[i])
            with double_precision():
                held = jax.device_put(arrays, may_alias=True)
            sets = RiskSets(*(held[name] for name in _SETS))
            last[i] = Block(held["x"], held["offset"], sets, held["exits"], held["leaves"])
        return last[i]


class Stored:
    """One process's run of the stream. `total` and `rows.reach` hold for the whole team."""

    def __init__(
        self, chunks: Iterable[SortedChunk], ties: str, length: int, shelf: Shelf, team: Team
    ) -> None:
        self._shelf, self._efron = shelf, ties == "efron"
        self.rows = rows = write_rows(chunks, length, shelf, team)
        count = len(rows.summaries)
        own = np.reshape(rows.summaries, (count, len(Summary._fields)))
        tables, signed = zip(
            *team.collect((own, bool(count) and "leaves" in self.keys(0))), strict=True
        )
        whole, first = np.concatenate(tables), sum(map(len, tables[: team.rank]))
        self.total = Summary(*whole.sum(0).tolist())  # of use for events, deaths and length
        edges = edges_between([Summary(*block) for block in whole.tolist()], any(signed))
        self._edges = edges[first : first + count + 1]

        # Every shape is compiled, so all the blocks get the room that the fullest needs.
        needs = each(lambda i: _needs(self._find(i)[0]), range(count))
        self.slot_count = sum(count for count, _ in needs)
        slots, tied = (_room(n, rows.size) for n in np.max([(0, 0), *needs], axis=0))

        def write(i: int) -> tuple[Place, Floats]:
            sets, exits, leaves = lay_out(self._find(i)[0], rows.size, slots, tied)
            arrays = dict(zip(_SETS, sets, strict=True), exits=exits, leaves=leaves)
            return shelf.put(arrays), exits[:, [0, slots]].astype(np.float64)

        written = each(write, range(count))
        self.blocks = Blocks(
            parts=_Parts(shelf, rows.columns, [place for place, _ in written]),
            transfer=np.reshape([transfer for _, transfer in written], (count, 2, 2)),
            bounds=np.cumsum([0, *(int(block.length) for block in rows.summaries)]),
            shifted=False,
            signed=any(signed),
        )
        # False for a block that lies wholly within a slot that a later block closes.
        self.closes = np.array(
            [n > 1 or not edge.deaths for (n, _), edge in zip(needs, self._edges[1:], strict=True)]
        )

    def keys(self, i: int) -> Keys:
        """What block `i` has by position, besides covariates."""
        return self._shelf.get(self.rows.keys[i])

    def slots(self, i: int) -> Slots:
        """The event times that block `i` closes."""
        return self._find(i)[1]

    def _find(self, i: int) -> tuple[Run, Slots]:
        return find_slots(self.keys(i), self._edges[i], self._edges[i + 1], self._efron)


def _needs(run: Run) -> tuple[int, int]:
    return len(run.restart), len(run.tied)


def _room(needed: int, rows: int) -> int:
    """One of a few fractions of the rows."""
    rooms = (256, *(rows * sixteenths // 16 for sixteenths in (1, 2, 4, 8, 12, 16)))
    return rows if rows <= SMALL else next(room for room in rooms if room >= needed)
