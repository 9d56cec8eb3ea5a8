"""The joint uncertainty of the coefficients and the random effects, at the fitted θ.

Let B be the effects' block of the penalised information H, and A = B⁻¹ times their block with the
coefficients. The effects move by -A for a unit change in the coefficients, and so, for any u and v,

    var(u′coef + v′effects) = (u - A′v)′·cov·(u - A′v) + v′B⁻¹v.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from coxjax import _engine
from coxjax._design.matrix import ArrayMatrix
from coxjax._engine.effects import Border, GroupEffects, conjugate_gradients
from coxjax._errors import DataError
from coxjax._fitted.capabilities import Can
from coxjax._fitted.record import Effects, Fitted, KeptJoint, effects_of, fitted_groups
from coxjax._typing import Floats, Ints

DENSE = 512  # effects; up to here B is formed
_AT_ONCE = 32
_MOST_SOLVED_CELLS = 10**8  # rows times the vectors to solve for: about a minute


def joint_of(model: Fitted) -> "Joint | None":
    """None if no effect is uncertain: there is no frailty, or θ is 0."""
    if not any(term.theta for term in effects_of(model)):
        return None
    return Joint(model) if model.can(Can.ROWS) else _RowlessJoint(model)


class Joint:
    """The effects of the terms with θ > 0, end to end."""

    def __init__(self, model: Fitted) -> None:
        self.model = model
        self._terms = {k: term for k, term in enumerate(effects_of(model)) if term.theta}
        terms = self._terms.values()
        self.members = self.indicators(fitted_groups(model))
        self.size: int = self.members.shape[1]
        self._grouped = GroupEffects(model.objective, [term.frailty.groups for term in terms])
        fitted = np.append(model.estimate.coef, np.zeros(self.size))
        self._expansion = self._grouped.objective.at(fitted).state
        self._stiffness = np.concatenate([_stiffness(term) for term in terms])[:, None]
        self._border = Border(self._grouped, self._expansion)

    def indicators(self, groups: Sequence[Ints]) -> Any:
        """A sparse matrix of rows by effects, which holds only the codes. A new group has none."""
        from scipy.sparse import csr_array, hstack

        parts = []
        for k, term in self._terms.items():
            rows = np.flatnonzero(groups[k] >= 0)
            entries = np.ones(len(rows)), (rows, groups[k][rows])
            parts.append(csr_array(entries, shape=(len(groups[k]), len(term.values))))
        return hstack(parts, format="csr")

    @property
    def pulls(self) -> Floats:
        """The slope of the penalty on each effect, which at the maximum is its group's residual."""
        return np.concatenate([_pull(term) for term in self._terms.values()])

    @cached_property
    def slopes(self) -> Floats:
        """A: effects by coefficients."""
        return self.solve(self._border.edge)

    def solve(self, vectors: Floats) -> Floats:
        """B⁻¹ times each column."""
        if self.size <= DENSE:
            return np.asarray(self._inverse @ vectors)
        bound = len(self._terms) * self._border.expected[:, None] + self._stiffness
        solution, solved = conjugate_gradients(self._times, lambda v: v / bound, vectors, 1e-9)
        if not solved:
            raise DataError(
                "The frailties are too poorly determined for their joint variance to be found. "
                "Fit with a smaller theta."
            )
        return solution

    def as_columns(self, loadings: Floats, ties: str) -> _engine.Objective:
        """A likelihood whose columns hold each row's loadings. At zero it has the fitted risks."""
        model = self.model
        eta = model.sums(Can.RISK_SCORES).linear_predictor(model.estimate.coef)
        sample = replace(model.sample, x=ArrayMatrix(self.members @ loadings), offset=eta)
        return _engine.objective_for(sample, _engine.Cox(ties))

    @cached_property
    def _inverse(self) -> Floats:
        block = self._times(np.eye(self.size))
        return np.linalg.inv((block + block.T) / 2)

    def _times(self, vectors: Floats) -> Floats:
        return self._grouped.effects_times(self._expansion, vectors) + self._stiffness * vectors


class _RowlessJoint(Joint):
    """The same, from what a saved fit keeps."""

    def __init__(self, model: Fitted) -> None:
        self.model = model
        self._terms = {k: term for k, term in enumerate(effects_of(model)) if term.theta}
        self.size = sum(len(term.values) for term in self._terms.values())

    @cached_property
    def slopes(self) -> Floats:
        return self._whole().slopes

    def solve(self, vectors: Floats) -> Floats:
        loadings = self._whole().loadings
        return loadings @ (loadings.T @ vectors)

    def _whole(self) -> KeptJoint:
        if (kept := self.model.penalties.joint) is None or not kept.whole:
            raise ValueError(
                "Comparing frailty groups needs the training rows: this fit had too many groups "
                "or event times to be saved with their joint variance. Keep all rows in one group, "
                "see fit.frailties and fit.frailty_se, or fit the model again."
            )
        return kept


def _pull(term: Effects) -> Floats:
    gamma = term.frailty.distribution == "gamma"
    return (np.expm1(term.values) if gamma else term.values) / term.theta


def _stiffness(term: Effects) -> Floats:
    """The curvature of the penalty: (exp(b) - b)/θ for the gamma, and b²/2θ for the Gaussian."""
    gamma = term.frailty.distribution == "gamma"
    return (np.exp(term.values) if gamma else np.ones(len(term.values))) / term.theta


def adjusted_scores(model: Fitted, groups: Ints | None = None) -> Floats:
    """`weighted_scores` net of what the effects absorb: times `cov`, they are influences."""
    model.require(Can.SCORES)
    if (joint := joint_of(model)) is None:
        return model.weighted_scores(groups)
    # The effects move with the coefficients, so they count as further columns with no effect.
    objective, coef = model.objective, model.estimate.coef
    x = ArrayMatrix(np.hstack([model.columns(), joint.members @ joint.slopes]))
    wide = _engine.objective_for(replace(objective.sample, x=x), objective.family)
    own, absorbed = np.hsplit(wide.scores(np.append(coef, 0 * coef), groups), 2)
    return own - absorbed


def difference_variances(joint: Joint, groups: Sequence[Ints], origin: Sequence[Ints]) -> Floats:
    """v′B⁻¹v, where v is each row's effects less those of `origin`: one row, or one for each."""
    pairs = np.column_stack(np.broadcast_arrays(*groups, *origin))
    patterns, place = np.unique(pairs, axis=0, return_inverse=True)
    most = max(_MOST_SOLVED_CELLS // joint.model.rows, _AT_ONCE)
    if joint.size > DENSE and len(patterns) > most:
        raise DataError(
            f"newdata names {len(patterns):,} frailty groups, and in a fit of this size each takes "
            f"many passes over the data. Contrast at most {most:,} at once, or see fit.frailties."
        )
    own, base = np.split(patterns.T, 2)
    rows = joint.indicators(list(own)) - joint.indicators(list(base))
    result = np.empty(len(patterns))
    for lo in range(0, len(patterns), _AT_ONCE):
        part = slice(lo, lo + _AT_ONCE)
        change = rows[part].toarray().T
        result[part] = (change * joint.solve(change)).sum(0)
    return result[place.ravel()]
