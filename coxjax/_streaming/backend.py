"""The backends whose blocks are in a scratch file: of one process, or one run of them in each.

To the other processes a whole run is one block, with one transfer, one tail and one head. So what
is exchanged grows with neither the rows nor the blocks.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from coxjax._core.sums import Risks
from coxjax._engine import Cox, Objective
from coxjax._engine.backends import kernels, passes
from coxjax._engine.backends.blocks import Block, Blocks
from coxjax._engine.backends.passes import Carries, Pass
from coxjax._engine.compiling import padded
from coxjax._engine.families.residuals import relay_scores
from coxjax._engine.likelihood import Layout
from coxjax._engine.threads import each
from coxjax._errors import DataError
from coxjax._streaming.blocks import Stored, Whole, fits_in_memory
from coxjax._streaming.design import ScannedDesign
from coxjax._streaming.scratch import Scratch, Shelf
from coxjax._streaming.sorting import SortedChunk, tied_chunks
from coxjax._streaming.team import ALONE, Team
from coxjax._typing import Floats

_SUSPECT_MOVE = 5.0  # of the linear predictor by one column, for that column to be named
_MOST_DRIFT = 1e-7  # in a linear predictor, between the processes


class _Totals(NamedTuple):
    """What an objective reads of sorted rows that are elsewhere."""

    length: int
    events: float
    deaths: float
    staying: None = None


class Files:
    """Sorted chunks whose tied times are equal, cut into blocks. Leaving `with` frees its disk.

    The form of the sums that survives any risks needs all the rows at once. This one moves to it
    if they fit in memory and no other process holds any, and otherwise refuses.
    """

    in_memory = False
    names: tuple[str, ...] = ()  # of the columns, for messages

    def __init__(
        self,
        chunks: Iterable[SortedChunk],
        ties: str,
        scratch: Scratch,
        *,
        length: int,
        team: Team = ALONE,
    ) -> None:
        """`length`, roughly that of the team's stream, only sets the size of the blocks."""
        self._shelf = Shelf(scratch.path("blocks"))
        self.stored = Stored(chunks, ties, length, self._shelf, team)
        self._ties, self.team = ties, team

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._shelf.remove()

    def objective(self, sample: Any = None) -> Objective:
        """Cox's likelihood over these blocks. A penalised fit reads its terms in `sample`."""
        total = self.stored.total
        parts: Any = (
            sample,
            _Totals(int(total.length), total.events, total.deaths),
            self.stored.rows,
        )
        return Objective(Cox(self._ties), Layout(*parts, backend=self))  # type: ignore[misc]

    def blocks(self, *cut_already: Any) -> Blocks:
        return self.stored.blocks

    def stable(self, rows: Any, matrix: Any, tied: Any, coef: Floats) -> Blocks:
        if self.team.size > 1 or not fits_in_memory(self.stored):
            raise self._refusal(coef)
        self.stored = Whole(self.stored)
        return self.stored.blocks

    def evaluate(self, blocks: Blocks, coef: Floats, use_offset: bool, keep: bool) -> Pass | None:
        return passes.evaluate(blocks, coef, use_offset, keep)

    def curvature(self, done: Pass) -> tuple[Floats, Floats]:
        return passes.curvature(done)

    def largest_move(self, blocks: Blocks, change: Floats) -> float:
        return max(self.team.collect(passes.largest_move(blocks, change)))

    def scores_from_later(self, done: Pass) -> Floats:
        """What `relay_scores` must be handed after the last of these blocks."""
        return np.zeros((3, done.carries.columns.shape[2]))

    def _refusal(self, coef: Floats) -> DataError:
        fault = "their sums overflow"
        if self.stored.blocks.signed:
            fault = f"rows that leave the risk set dwarf those that stay, or {fault}"
        advice = "Look for extreme values among the covariates, the offset, the weights and init."
        moves = np.abs(coef * self.stored.rows.reach)[: len(self.names)]
        if moves.max(initial=0) > _SUSPECT_MOVE:
            j = int(moves.argmax())
            advice = (
                f"The coefficient of `{self.names[j]}` had reached {coef[j]:.3g}. It may "
                "be infinite, as when a covariate orders the events perfectly: if so, drop the "
                "term or put it in a ridge(). Otherwise look for extreme values in it, and in init."
            )
        return DataError(
            f"The risks are too far apart for a streamed fit: {fault}. {advice} A fit to a table "
            "in memory has no such limit."
        )


@contextmanager
def streamed(
    design: ScannedDesign,
    ties: str,
    scratch: Scratch,
    *,
    team: Team = ALONE,
    cluster: str | None = None,
    kind: type[Files] = Files,
) -> Iterator[Objective]:
    """Sort this process's share of the files into blocks. `cluster` replaces the design's."""
    chunks: Any = tied_chunks(design, scratch, share=(team.rank, team.size), cluster=cluster)
    length = design.n_rows * (1 + design.has_start)
    with closing(chunks):
        files = kind(chunks, ties, scratch, length=length, team=team)
    files.names = design.sample.names
    with files:
        yield files.objective(design.sample)


def files_of(objective: Objective) -> Files:
    """The backend of a streamed objective."""
    assert isinstance(objective.backend, Files)
    return objective.backend


def _between(first: Floats | float, values: Floats, last: Floats | float) -> Floats:
    """`values`, with an entry before them for the earlier runs and one after for the later."""
    result = np.empty((len(values) + 2, *values.shape[1:]))
    result[0], result[1:-1], result[-1] = first, values, last
    return result


class Processes(Files):
    """Every process gets the same bits for the value and its derivatives, so all step alike.

    The `carries` of a pass are those of this process's blocks.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        blocks, parts = self.stored.blocks, self.stored.blocks.parts
        # These two have no parts. They join this run's blocks, and the runs.
        self._own = replace(blocks, parts=[], transfer=_between(0, blocks.transfer, 0))
        through = self._own.forward(_between(np.eye(2), np.zeros_like(blocks.transfer), 0))[-1]
        self._runs = replace(self._own, transfer=self.team.gather(through))
        self._padded_width = max(self.team.collect(parts[0].x.shape[1] if len(parts) else 0))

    def _forward(self, tails: Floats) -> Floats:
        """The carry into each of this process's blocks."""
        theirs = self.team.gather(self._own.forward(_between(0, tails, 0))[-1])
        incoming = self._runs.forward(theirs)[self.team.rank]
        return self._own.forward(_between(incoming, tails, 0))[1:-1]

    def _from_later(self, head: Floats) -> Floats:
        """What later runs hand back to this one, given what it hands back from its own rows."""
        return np.asarray(self._runs.backward(self.team.gather(head))[self.team.rank])

    def scores_from_later(self, done: Pass) -> Floats:
        """What `relay_scores` must be handed at the end of this run. It costs a pass."""
        closes = self.stored.closes
        head: Floats = np.zeros((3, self._padded_width))
        if self.team.rank and len(closes):  # nobody needs the head of the first run
            blocks = range(len(closes))[::-1]
            head = relay_scores(done, blocks, head, lambda i: bool(closes[i]), lambda *_: None)
        # An event time that is open at the end takes its mean from the next run that closes one.
        later = self.team.collect((bool(closes.any()), head[2]))[self.team.rank + 1 :]
        mean = next((mean for closing, mean in later if closing), np.zeros_like(head[2]))
        return np.vstack([self._from_later(head[:2]), mean])

    def _agreed(self, coef: Floats) -> Floats:
        """The first process's coefficients. Unlike processors may round a step differently."""
        found = self.team.gather(coef)
        moved = np.abs(found - found[0]) @ self.stored.rows.reach
        if moved.max() > _MOST_DRIFT * (1 + np.abs(found[0]) @ self.stored.rows.reach):
            raise ValueError(
                "The processes have taken different steps. Give all of them the same penalty "
                "function, and the same versions of coxjax, JAX and NumPy."
            )
        return np.asarray(found[0])

    @np.errstate(invalid="ignore", over="ignore")  # overflow shows in the totals
    def evaluate(self, blocks: Blocks, coef: Floats, use_offset: bool, keep: bool) -> Pass | None:
        """Two passes: the first finds the carries, so that no process waits for the one before."""
        count, width = len(blocks.parts), self._padded_width
        coef = self._agreed(coef)

        def enter(block: Block) -> tuple[Risks, Array, Array]:
            wide = padded(coef, width)
            return kernels.enter(block, wide, np.float64(use_offset), False, blocks.signed)

        def weigh(i: int) -> tuple[Floats, Floats]:
            block = blocks.parts[i]
            found = kernels.weigh(block, *enter(block)[:2], risk[i], np.zeros(2))
            return np.asarray(found[2]), np.asarray(found[3])

        entered = np.reshape(
            each(lambda i: np.asarray(enter(blocks.parts[i])[2]), range(count)), (count, 5)
        )
        inward = self._forward(entered[:, 1:].reshape(count, 2, 2).swapaxes(1, 2))
        risk, gross = inward[..., 0], inward[..., 1]
        results = each(weigh, range(count))
        weighed = np.reshape([summary for summary, _ in results], (count, 4))
        products = np.reshape([product for _, product in results], (count, 3, width))
        heads, tails = weighed[:, 2:], products[:, 1:]
        later = self._from_later(self._own.backward(_between(0, heads, 0))[0])
        back = self._own.backward(_between(0, heads, later))[1:-1]
        carries = Carries(risk, gross, self._forward(tails), back)

        extent = weighed[:, 1].max(initial=1) if np.isfinite(weighed).all() else np.inf
        score = (products[:, 0] - np.einsum("bc,bcp->bp", back, tails)).sum(0)[: len(coef)]
        found = self.team.gather([extent, (entered[:, 0] - weighed[:, 0]).sum(), *score])
        extent, total = float(found[:, 0].max()), found[:, 1:].sum(0)
        if not extent < kernels.RANGE:
            return None
        return Pass(coef, float(total[0]), total[1:], use_offset, extent, blocks, carries, None)

    @np.errstate(invalid="ignore", over="ignore")
    def curvature(self, done: Pass) -> tuple[Floats, Floats]:
        own, width = super().curvature(done), self._padded_width
        total = self.team.total(np.broadcast_to(own[0], (width + 1, width)))  # 0 without blocks
        means, mosts = self.team.gather(own[1]).T
        return total, np.array([means.sum(), mosts.max()])
