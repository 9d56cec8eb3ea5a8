"""The backend in which each process holds one run of the blocks.

To the other processes a whole run is one block, with one transfer, one tail and one head. So what
is exchanged grows with neither the rows nor the blocks.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from coxjax._core.sums import Risks
from coxjax._engine.backends import kernels
from coxjax._engine.backends.blocks import Block, Blocks
from coxjax._engine.backends.passes import Carries, Pass
from coxjax._engine.families.residuals import relay_scores
from coxjax._engine.padding import padded
from coxjax._engine.threads import each
from coxjax._streaming.files import Files
from coxjax._typing import Floats

_MOST_DRIFT = 1e-7  # in a linear predictor, between the processes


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
        # A slot that is open at the end takes its mean from the next run that closes one.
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
