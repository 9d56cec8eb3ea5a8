"""The parts of H⁻¹ that a frailty fit reports, with the full information or a sparse one.

Let W be the inverse of the effects' own block of H, and R be W times their block with the
coefficients. Then H⁻¹ has `cov` for the coefficients, −R·cov beside it, and W + R·cov·R′ for the
effects. Of a *sparse* term's own block of the information, only the diagonal is kept.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from coxjax._design.sample import Frailty
from coxjax._engine.effects import Hessian
from coxjax._errors import DataError
from coxjax._limits import within_memory
from coxjax._typing import Floats

FULL = 500  # groups; a term with more is sparse unless it says otherwise
_MOST_FULL = 3000  # groups in all the terms that are not sparse
_MOST_CELLS = 3e7  # those groups times all the groups


def sparse_term(frailties: Sequence[Frailty]) -> int | None:
    """The one term, if any, that is sparse. Refuses what would not fit in memory."""
    sizes = [len(frailty.groups.labels) for frailty in frailties]
    asked = [k for k, frailty in enumerate(frailties) if frailty.sparse]
    if len(asked) > 1:
        raise DataError("Only one frailty term can have sparse=TRUE: give it to the larger one.")
    large = [k for k, term in enumerate(frailties) if term.sparse is None and sizes[k] > FULL]
    sparse = asked[0] if asked else max(large, key=sizes.__getitem__, default=None)
    full = sum(size for k, size in enumerate(sizes) if k != sparse)
    cells = within_memory(_MOST_CELLS, 16)
    if full > _MOST_FULL or full * sum(sizes) > cells:
        most = min(_MOST_FULL, cells // sum(sizes))
        labels = " and ".join(term.label for k, term in enumerate(frailties) if k != sparse)
        raise DataError(
            f"The full information of {labels} is too large: {full:,} groups, where the limit for "
            f"this model is {most:,}. One term can be sparse at any size: leave out `sparse`, "
            "merge groups, or use strata() for the coarser grouping."
        )
    return sparse


def _inverted(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and the log determinant; NaN unless the matrix is positive definite."""
    from scipy.linalg import cho_solve

    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan), np.nan
    identity = np.eye(len(matrix))
    inverse = cho_solve((root, True), identity, check_finite=False) if len(matrix) else identity
    return inverse, 2 * float(np.log(root.diagonal()).sum())


class Inverse:
    """Terms whose θ is 0 have no part in it. `exact` keeps R, and so `cov`, free of sparseness."""

    def __init__(self, hessian: Hessian, sparse: int | None, exact: bool) -> None:
        self.hessian, grouped = hessian, hessian.grouped
        self._spans, stiffness = grouped.spans, hessian.stiffness
        active = [k for k, span in enumerate(self._spans) if np.isfinite(stiffness[span.start])]
        self.sparse = sparse if sparse in active else None
        self._exact = exact and self.sparse is not None
        full = [self._spans[k] for k in active if k != sparse]
        self._full = np.r_[tuple(full)] if full else np.zeros(0, int)
        self._thin = slice(0, 0) if self.sparse is None else self._spans[self.sparse]

        columns = [grouped.columns(hessian.expansion, span) for span in full]
        block = np.hstack(columns) if full else np.zeros((grouped.count, 0))
        self._block = block[self._full] + np.diag(stiffness[self._full])
        self._diagonal = stiffness[self._thin]
        if self.sparse is not None:
            self._diagonal = self._diagonal + grouped.diagonal(hessian.expansion, self.sparse)
        self._pull = block[self._thin] / self._diagonal[:, None]
        self._inverse, log_det = _inverted(self._block - block[self._thin].T @ self._pull)
        self.log_det = log_det + float(np.log(self._diagonal).sum())  # of the effects' block

    def _places(self, term: int) -> slice:
        first = int(np.searchsorted(self._full, self._spans[term].start))
        return slice(first, first + self._spans[term].stop - self._spans[term].start)

    def diagonal(self, term: int) -> Floats:
        """A term's part of the diagonal of H."""
        return self._diagonal if term == self.sparse else self._block.diagonal()[self._places(term)]

    def alone(self, term: int) -> tuple[Floats, float]:
        """The diagonal of the inverse of a term's own block, and that block's log determinant."""
        if term == self.sparse:
            return 1 / self._diagonal, float(np.log(self._diagonal).sum())
        inverse, log_det = _inverted(self._block[self._places(term), self._places(term)])
        return inverse.diagonal(), log_det

    @cached_property
    def given_coef(self) -> Floats:
        """The diagonal of W: the effects' variances if the coefficients were known."""
        variances = np.zeros(self.hessian.grouped.count)
        variances[self._full] = self._inverse.diagonal()
        shared = np.einsum("ij,ij->i", self._pull @ self._inverse, self._pull)
        variances[self._thin] = 1 / self._diagonal + shared
        return variances

    @cached_property
    def _regression(self) -> Floats:
        edge = self.hessian.border.edge
        if self._exact:
            return self.hessian.solve_effects(edge)
        result, thin = np.zeros(edge.shape), edge[self._thin]
        result[self._full] = self._inverse @ (edge[self._full] - self._pull.T @ thin)
        result[self._thin] = thin / self._diagonal[:, None] - self._pull @ result[self._full]
        return result

    @cached_property
    def cov(self) -> Floats:
        """The coefficients' block; NaN unless H is positive definite. A sparse one may not be."""
        hessian, basis = self.hessian, self.hessian.metric.basis
        left = basis.T @ hessian.left(self._regression) @ basis
        if not np.isfinite(left).all() or np.linalg.eigvalsh(left).min(initial=0) < -1e-9:
            return np.full(hessian.penalty.shape, np.nan)
        return hessian.covariance(self._regression)

    @cached_property
    def _beside(self) -> Floats:
        return -self._regression @ self.cov

    @cached_property
    def variances(self) -> Floats:
        """The effects' part of the diagonal."""
        return self.given_coef - np.einsum("ij,ij->i", self._beside, self._regression)

    def _absorbed(self, coef: Floats, effects: Floats) -> Floats:
        """For some columns V of H⁻¹, V′(H − I)V: what they lack in H⁻¹IH⁻¹."""
        stiffness = self.hessian.finite_stiffness
        return coef.T @ self.hessian.penalty @ coef + effects.T @ (stiffness * effects)

    @cached_property
    def cov2(self) -> Floats:
        """The coefficients' block of H⁻¹IH⁻¹."""
        matrix = self.cov - self._absorbed(self.cov, self._beside)
        return (matrix + matrix.T) / 2

    def df_and_wald(self, term: int, effects: Floats) -> tuple[float, float]:
        """The degrees of freedom of a term whose θ is not 0, and Wald's statistic."""
        span = self._spans[term]
        if term == self.sparse:
            variances = self.variances[span]
            df = np.sum(1 - variances * self.hessian.stiffness[span])
            return float(df), float(np.sum(effects**2 / variances))
        own = self._inverse[:, self._places(term)]
        columns = -self._beside @ self._regression[span].T
        columns[self._full] += own
        columns[self._thin] -= self._pull @ own
        precision, _ = _inverted(columns[span])
        lost = np.sum(precision * self._absorbed(self._beside[span].T, columns))
        return len(effects) - float(lost), float(effects @ precision @ effects)
