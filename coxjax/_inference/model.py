"""The record of a fitted problem, which every analysis starts from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from coxjax import _design, _engine
from coxjax._design.sample import Sample
from coxjax._engine.families.exact import Exact
from coxjax._engine.fitting import Estimate
from coxjax._inference.passes import Passes
from coxjax._inference.penalised import Penalised
from coxjax._inference.rowless import Rowless
from coxjax._inference.sandwich import Sandwich, score_statistic
from coxjax._typing import Bools, Floats, Ints

FINE_GRAY = (
    "This is not available for a Fine-Gray fit, whose risk sets keep the subjects who had a "
    "competing event, with weights that change over time. Use its Wald tests, residuals and "
    "cumulative_incidence(), or fit the cause-specific hazard with coxph."
)
TIME_TERMS = (
    "This is not available for a model with tt() terms, in which a row has no single risk score: "
    "it changes with time. Split the rows into (start, stop] intervals, give the covariate a "
    "value in each, and fit that model instead."
)
EXACT = (
    "This is not available when tied events follow the {} rule, whose likelihood is not a sum "
    "over the events one by one. Refit with ties='efron'."
)


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted Cox model.

    Analyses reach the covariates through `likelihood`, never through `sample.x`, which may be a
    view of input that has changed since the fit.

    If `rowless` is set, then `source`, `objective` and every value by row in `sample` are `Absent`.
    """

    sample: Sample
    recipe: _design.Recipe
    source: _design.Source
    ties: str
    max_iter: int
    objective: _engine.Objective  # what was maximised, before any penalty
    estimate: Estimate
    cov: Floats  # the covariance that tests and limits use; rows and columns of 0 where redundant
    sandwich: Sandwich | None = None  # what `cov` is made of, if it is robust
    penalised: Penalised | None = None
    matched: bool = False  # the strata are the matched sets of a conditional logistic regression
    rowless: Rowless | None = None
    passes: Passes | None = None  # how a model without rows still gets sums over them

    @property
    def likelihood(self) -> _engine.Objective:
        """The rows with fixed covariates under Efron's or Breslow's rule, which analyses read.

        A fit that maximised anything else refuses, so that no analysis can be wrong by default.
        """
        if self.subdistribution is not None:
            raise ValueError(FINE_GRAY)
        return self.event_sums

    @property
    def event_sums(self) -> _engine.Objective:
        """As `likelihood`, or that of a Fine-Gray fit."""
        if not self.objective.matrix.fixed:
            raise ValueError(TIME_TERMS)
        if not self.objective.family.event_sums:
            raise ValueError(EXACT.format(self.ties))
        return self.objective

    @cached_property
    def plain(self) -> _engine.Objective:
        """As `likelihood`, but Breslow's after an exact rule: for predictors and hazards only."""
        if self.exact and self.objective.matrix.fixed:
            return self.objective.with_family(_engine.Cox("breslow"))
        return self.likelihood

    @property
    def subdistribution(self) -> _engine.Objective | None:
        """The objective of a Fine-Gray fit, for the analyses that know what it means.

        That of a saved one is `Absent`.
        """
        if self.rowless is not None:
            return self.objective if self.rowless.subdistribution else None
        return None if self.sample.competing is None else self.objective

    def expected_events(self) -> Floats:
        """The expected events of one copy of each fitted row."""
        objective = self.plain if self.exact else self.event_sums
        return objective.running_sums.expected_events(self.estimate.coef) / self.sample.case_weights

    def weighted_scores(self, groups: Ints | None) -> Floats:
        """The score residuals times weight and frequency, by row or summed within groups."""
        if self.exact:
            raise ValueError(EXACT.format(self.ties))
        return self.objective.scores(self.estimate.coef, groups)

    @property
    def ratio_name(self) -> str:
        """What printouts and plots call exp(coef)."""
        if self.subdistribution is not None:
            return "subhazard ratio"
        return "odds ratio" if self.matched else "hazard ratio"

    @property
    def df(self) -> int:
        """The number of coefficients estimated."""
        return int(np.count_nonzero(~self.estimate.redundant))

    @property
    def finite(self) -> Bools:
        """The coefficients that are neither redundant nor infinite."""
        return ~(self.estimate.redundant | self.estimate.infinite)

    @property
    def effective_df(self) -> float:
        """The sum of the terms' degrees of freedom, which is `df` unless a penalty shrinks them."""
        penalised = self.penalised
        return self.df if penalised is None else sum(term.df for term in penalised.terms)

    @cached_property
    def shrunk(self) -> Bools:
        """The coefficients that a ridge, a spline's penalty or the user's holds back."""
        shrunk = np.zeros(len(self.sample.names), bool)
        for quadratic in self.sample.quadratics:
            shrunk[self.sample.terms[quadratic.term].columns] = quadratic.tuning.value != 0 or (
                quadratic.tuning.method != "fixed"
            )
        if self.penalised is not None and self.penalised.curvature is not None:
            shrunk |= self.penalised.curvature.any(0)
        return shrunk

    @property
    def rows(self) -> int:
        """The number of rows, each once."""
        return len(self.sample.stop) if self.rowless is None else self.rowless.rows

    @cached_property
    def n(self) -> int:
        """The number of rows, each as often as its frequency."""
        if self.rowless is not None:
            return self.rowless.n
        counts = self.sample.frequencies
        return len(self.sample.stop) if counts is None else round(counts.sum())

    @cached_property
    def n_events(self) -> int:
        """The number of events, each as often as its frequency."""
        if self.rowless is not None:
            return self.rowless.n_events
        counts, event = self.sample.frequencies, self.sample.event
        return int(np.count_nonzero(event)) if counts is None else round(counts[event].sum())

    @property
    def streamed(self) -> bool:
        """Whether it was fitted to files."""
        return self.rowless is not None and self.rowless.streamed

    @property
    def exact(self) -> bool:
        """Whether there were tied events, and they followed an exact rule."""
        if self.rowless is not None:
            return self.rowless.exact
        return isinstance(self.objective.family, Exact)

    @property
    def idle_sets(self) -> int:
        """The number of matched sets without both a case and a control."""
        if self.rowless is not None:
            return self.rowless.idle_sets
        sets = self.sample.strata
        assert sets is not None
        cases = np.bincount(sets.codes, self.sample.event)
        return int(np.count_nonzero((cases == 0) | (cases == np.bincount(sets.codes))))

    @cached_property
    def score_statistic(self) -> float:
        """The score test at the starting values. It costs a pass over the data, so it is kept."""
        if self.rowless is not None:
            return self.rowless.score_statistic
        return _engine.score_statistic(self.objective, self.estimate) if self.df else 0.0

    @cached_property
    def robust_score_statistic(self) -> float:
        """As `score_statistic`, with the variance taken from the clusters or rows."""
        if self.rowless is not None:
            return self.rowless.robust_score_statistic
        return score_statistic(self.sample, self.objective, self.estimate) if self.df else 0.0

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
