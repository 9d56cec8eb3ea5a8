"""The record of a fitted problem, which every analysis reads, with its penalties and effects."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from coxjax import _design, _engine
from coxjax._design import NewRows
from coxjax._design.sample import Frailty, Sample
from coxjax._engine.fitting import Estimate
from coxjax._engine.objective import Penalty
from coxjax._errors import rows_named, warn
from coxjax._fitted import capabilities
from coxjax._fitted.capabilities import Can, Feature, Words
from coxjax._fitted.distributions import quadratic_form
from coxjax._fitted.options import Options
from coxjax._fitted.passes import InMemory, Passes, Rowless
from coxjax._fitted.variance import Sandwich
from coxjax._tables.frames import as_table
from coxjax._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class TermFit:
    """One term of the formula, penalised or not."""

    label: str
    df: float
    theta: float  # NaN if it has none
    statistic: float  # Wald's


@dataclass(frozen=True)
class Effects:
    """The fitted random effects of one frailty term, on the log scale."""

    frailty: Frailty
    theta: float
    values: Floats  # one for each group
    variances: Floats
    sparse: bool  # whether the variances rest on the diagonal of the term's information


@dataclass(frozen=True)
class KeptJoint:
    """What a fit without rows keeps of the uncertainty of its effects; see `joint` for A and B."""

    slopes: Floats  # A: effects by coefficients
    loadings: Floats  # W: effects by directions
    whole: bool  # W·W′ = B⁻¹. If not, they agree only where the curves of a new group can tell
    # By tie rule, the mean of [A, W] over each risk set: columns by the baseline's entries.
    means: Mapping[str, Floats]


@dataclass(frozen=True)
class Penalised:
    """With I the information and H that plus the penalty's curvature, the model's `cov` is H⁻¹."""

    terms: tuple[TermFit, ...]  # in formula order
    cov2: Floats  # H⁻¹IH⁻¹, for the coefficients
    effects: tuple[Effects, ...] = ()
    integrated_loglik: float | None = None
    failures: tuple[str, ...] = ()  # a sentence for each θ that could not be chosen as asked
    penalty: Penalty | None = None  # the user's
    curvature: Floats | None = None  # of the user's penalty, at the estimate
    firth_gain: float | None = None  # the rise of Firth's objective from the starting values
    separated: Bools | None = None  # if robust: infinite without the penalty, so not to be trusted
    joint: KeptJoint | None = None  # only without rows, and then only if it is small enough

    @property
    def firth(self) -> bool:
        """Whether the penalty is Firth's, which leaves `cov` and the degrees of freedom alone."""
        return self.firth_gain is not None


def term_df(cov: Floats, cov2: Floats) -> float:
    """Gray's degrees of freedom tr(V⁻¹V₂), from a term's blocks of H⁻¹ and H⁻¹IH⁻¹."""
    kept = np.flatnonzero(cov.diagonal() > 0)
    block, se = np.ix_(kept, kept), np.sqrt(cov.diagonal()[kept])
    scale = np.outer(se, se)
    try:
        return max(float(np.trace(np.linalg.solve(cov[block] / scale, cov2[block] / scale))), 0.0)
    except np.linalg.LinAlgError:
        return math.nan


def term_fits(
    sample: Sample,
    estimate: Estimate,
    cov2: Floats | None = None,
    thetas: Mapping[int, float] | None = None,
) -> tuple[TermFit, ...]:
    """The terms that have columns. Without `cov2`, each estimated column is a degree of freedom."""
    fits, thetas = [], thetas or {}
    for place, term in enumerate(sample.terms):
        own = np.array([j for j in term.columns if not estimate.redundant[j]], int)
        block = np.ix_(own, own)
        df: float = len(own)
        # An infinite coefficient is not held back, and only rounding is left of its information.
        if cov2 is not None and (place in thetas or not estimate.infinite[own].any()):
            df = term_df(estimate.cov[block], cov2[block])
        statistic = quadratic_form(estimate.coef[own], estimate.cov[block])
        fits.append(TermFit(term.label, df, thetas.get(place, math.nan), statistic))
    return tuple(fits)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted model. It says what it can do, and not what it is: see `capabilities`.

    Analyses reach the covariates through `sums`, never through `sample.x`, which may be a view of
    input that has changed since the fit.

    If `rowless` is set, then `source`, `objective` and every value by row in `sample` are `Absent`.
    """

    sample: Sample
    recipe: _design.Recipe
    source: _design.Source
    options: Options
    objective: _engine.Objective  # what was maximised, before any penalty
    estimate: Estimate
    cov: Floats  # the covariance that tests and limits use; rows and columns of 0 where redundant
    sandwich: Sandwich | None = None  # what `cov` is made of, if it is robust
    penalised: Penalised | None = None  # analyses read `penalties`
    declared: frozenset[Feature] = frozenset()  # the family's, the entry point's and the place's
    rowless: Rowless | None = None

    @cached_property
    def features(self) -> frozenset[Feature]:
        """For the table of refusals. An analysis asks `can` instead."""
        own = capabilities.sample_features(self.sample, self.sandwich is not None)
        return self.declared | self.options.features | own

    def can(self, capability: Can) -> bool:
        """Whether no row of the table of refusals denies it."""
        return capabilities.reason_against(capability, self.features) is None

    def require(self, *needed: Can) -> None:
        """Raise a ValueError with the reason and the remedy, unless it can do all of these."""
        for capability in needed:
            capabilities.require(capability, self.features, self.ties)

    def could(self, capability: Can, *added: Feature) -> bool:
        """As `can`, were it fitted again with these features too. Saving changes no answer."""
        features = self.features.union(added) - {Feature.LOADED, Feature.SAVED_BARE}
        return capabilities.reason_against(capability, features) is None

    @cached_property
    def penalties(self) -> Penalised:
        """What the penalties add. The record of a fit without any is empty."""
        return self.penalised or Penalised((), self.estimate.cov)

    @property
    def words(self) -> Words:
        """How printouts and plots speak of it."""
        return capabilities.words_for(self.features)

    def sums(self, capability: Can) -> _engine.Objective:
        """The rows with fixed columns, for an analysis that needs this capability.

        Their `running_sums` follow Breslow's rule after an exact one, as its baseline does.
        """
        self.require(capability, Can.RISK_SCORES, Can.ROWS)
        return self._summed

    @cached_property
    def _summed(self) -> _engine.Objective:
        family = self.objective.family
        exact = family.risk_sets and not family.event_sums
        return self.objective.with_family(_engine.Cox("breslow") if exact else family)

    @cached_property
    def totals(self) -> InMemory | Rowless:
        """The counts and the score statistics, found on first use or kept from the fit."""
        return self.rowless or InMemory(self.sample, self.objective, self.estimate)

    @property
    def passes(self) -> Passes:
        """The sums for baselines and curves. First `require` what they are for."""
        return self.totals.passes

    @property
    def ties(self) -> str:
        return self.options.ties

    @property
    def max_iter(self) -> int:
        return self.options.max_iter

    def columns(self, which: Bools | slice = slice(None)) -> Floats:
        """Columns of the design, from the engine's copy and in the order of the input."""
        matrix, strata = self.objective.matrix, self.sample.strata
        x = matrix.x[np.ix_(matrix.position, np.arange(matrix.width)[which])]
        centres = matrix.centres[:, which]
        x += centres if strata is None or len(centres) == 1 else centres[strata.codes]
        return np.asarray(x)

    def input_rows(self) -> tuple[Ints | slice, Ints]:
        """One fitted row for each input row in use, and which of those each fitted row repeats.

        A multi-state model fits a row once for each transition, and the copies are one unit.
        """
        rows = self.source.rows
        if rows is None or (np.diff(rows) > 0).all():
            return slice(None), np.arange(len(self.sample.stop))
        _, first, unit = np.unique(rows, return_index=True, return_inverse=True)
        return first, unit

    def expected_events(self) -> Floats:
        """The expected events of one copy of each fitted row."""
        sums = self.sums(Can.EXPECTED_EVENTS).running_sums
        return sums.expected_events(self.estimate.coef) / self.sample.case_weights

    def weighted_scores(self, groups: Ints | None) -> Floats:
        """The score residuals times weight and frequency, by row or summed within groups."""
        self.require(Can.SCORES)
        return self.objective.scores(self.estimate.coef, groups)

    @property
    def df(self) -> int:
        """The number of coefficients estimated."""
        return int(np.count_nonzero(~self.estimate.redundant))

    @property
    def finite(self) -> Bools:
        """The coefficients that are neither redundant nor infinite."""
        return ~(self.estimate.redundant | self.estimate.infinite)

    @cached_property
    def terms(self) -> tuple[TermFit, ...]:
        """Each term's degrees of freedom, θ and model-based statistic, in formula order."""
        return self.penalties.terms or term_fits(self.sample, self.estimate)

    @property
    def idle_sets(self) -> int:
        """The number of matched sets without both a case and a control."""
        return self.totals.idle_sets if self.words.sets_are_units else 0

    @property
    def effective_df(self) -> float:
        """The sum of the terms' degrees of freedom, which is `df` unless a penalty shrinks them."""
        return sum(term.df for term in self.penalties.terms) if self.penalties.terms else self.df

    @cached_property
    def shrunk(self) -> Bools:
        """The coefficients that a ridge, a spline's penalty or the user's holds back."""
        shrunk = np.zeros(len(self.sample.names), bool)
        for quadratic in self.sample.quadratics:
            shrunk[self.sample.terms[quadratic.term].columns] = quadratic.tuning.value != 0 or (
                quadratic.tuning.method != "fixed"
            )
        if (curvature := self.penalties.curvature) is not None:
            shrunk |= curvature.any(0)
        return shrunk

    @property
    def rows(self) -> int:
        """The number of rows, each once."""
        return self.totals.rows

    @property
    def n(self) -> int:
        """The number of rows, each as often as its frequency."""
        return self.totals.n

    @property
    def n_events(self) -> int:
        """The number of events, each as often as its frequency."""
        return self.totals.n_events

    @cached_property
    def singular(self) -> bool:
        """Whether the sandwich gives some combination of the finite coefficients no variance.

        A penalty may rightly do so, and then there need only be more units than coefficients.
        """
        if self.sandwich is None:
            return False
        free = self.finite & ~self.shrunk
        units = self.n if self.sample.cluster is None else len(self.sample.cluster.labels)
        few = self.shrunk.any() and units <= self.df
        return bool(few) or not self.sandwich.covers_all(free)

    @property
    def pinned(self) -> Bools:
        """The coefficients that a penalty alone decides, which leaves them no robust variance."""
        if self.sandwich is None or self.singular:
            return np.zeros_like(self.finite)
        return self.sandwich.lost() & self.finite

    def names(self, where: Bools) -> list[str]:
        """The names of the flagged coefficients."""
        return [self.sample.names[j] for j in np.flatnonzero(where)]

    def labels(self) -> pd.Index:
        """A new index of the coefficients: pandas lets its holder rename one in place."""
        return pd.Index(self.sample.names, dtype=str)


def effects_of(model: Fitted) -> tuple[Effects, ...]:
    """The fit's frailty terms, if any."""
    return model.penalties.effects


def fitted_groups(model: Fitted) -> tuple[Ints, ...]:
    """For each frailty term, the group of each fitted row."""
    return tuple(frailty.groups.codes for frailty in model.sample.frailties)


def row_effects(model: Fitted, groups: Sequence[Ints]) -> Floats | float:
    """The sum of each row's effects, given its code in each term; -1 stands for a new group."""
    pairs = zip(effects_of(model), groups, strict=True)
    return sum((np.append(term.values, 0.0)[codes] for term, codes in pairs), 0.0)


def warn_if_unseen(model: Fitted, newdata: object, new: NewRows, argument: str = "newdata") -> None:
    """A label that the fit never saw may be a slip, whereas leaving out the column is a choice."""
    recipe = model.recipe
    for (node, _), codes in zip(recipe.plan.frailties, new.groups, strict=True):
        if not (unseen := (codes < 0) & new.complete).any():
            continue
        table = as_table(newdata)
        if all(name in table for name in node.columns() if name in recipe.kinds):
            warn(
                f"{argument} names a group of {node.label} that the fit has not seen, in "
                f"{rows_named(new.index, unseen)}. It is taken as a new group: check its "
                "spelling. To ask for a new group without this warning, leave out the column.",
                UserWarning,
            )
