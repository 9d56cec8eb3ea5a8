"""The record of a resampling, and the variance that it gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from coxjax._display import counted, listed
from coxjax._inference.sandwich import Sandwich, from_deviations
from coxjax._resampling.population import Population
from coxjax._typing import Bools, Floats

BOOTSTRAPS = ("ordinary", "bayesian")


@dataclass(frozen=True, eq=False)
class Replicates:
    """The coefficients of each replicate: NaN where it failed, and otherwise 0 where redundant."""

    population: Population
    kind: str  # "ordinary" or "bayesian" bootstrap; "exact", "grouped" or "infinitesimal" jackknife
    coefs: Floats
    converged: Bools
    labels: pd.Index
    frequencies: Floats | None = None  # how many identical replicates each stands for
    seed: int | None = None
    thetas: Floats | None = None  # of the penalised terms, if they were refitted

    @property
    def is_jackknife(self) -> bool:
        """Whether units were left out, not drawn."""
        return self.kind not in BOOTSTRAPS

    @cached_property
    def cov(self) -> Floats:
        """The covariance of the coefficients; NaN for one that no replicate moves."""
        deviations, lost = self.deviations(self.coefs[self.converged]), self.spread.lost()
        return np.where(lost[:, None] | lost, np.nan, deviations.T @ deviations)

    @cached_property
    def spread(self) -> Sandwich:
        """The covariance, measured against the model's."""
        model, deviations = self.population.model, self.deviations(self.coefs[self.converged])
        return from_deviations(deviations, model.passes, model.estimate)

    def doubts(self) -> list[str]:
        """The reasons to distrust these replicates."""
        model = self.population.model
        found = [failures] if (failures := self._failures()) else []
        units = self.population.copies.sum()
        # With few replicates the covariance is singular too, but each variance is still sound.
        enough = np.count_nonzero(self.converged) > min(model.df, units - 1)
        enough &= not model.penalties.terms  # a penalty may well hold some combinations still
        lost = model.names(self.spread.lost())
        if lost or (enough and not self.spread.covers_all(~model.estimate.redundant)):
            found.append(
                "The resampled variance is singular: too few units bear on some of the "
                "coefficients, so standard errors may be far too small"
                + (f". They vanish, and are NaN, for {listed(lost)}" if lost else "")
                + ". Use fewer covariates, and none that rests on one unit alone."
            )
        return found

    def deviations(self, values: Floats) -> Floats:
        """Values of the converged replicates, centred and scaled: squares sum to variances."""
        weight: Floats = np.ones(len(values))
        if self.frequencies is not None:
            weight = self.frequencies[self.converged]
        m = weight.sum()
        if m < 2:
            return np.full((1, values.shape[1]), np.nan)
        if self.kind == "infinitesimal":
            factor = 1.0  # which gives the sandwich
        else:
            factor = (m - 1) / m if self.is_jackknife else 1 / (m - 1)
        deviations = values - weight @ values / m
        deviations *= np.sqrt(factor * weight)[:, None]
        return deviations

    def _failures(self) -> str | None:
        """How many replicates failed and what follows from that. None if none did."""
        failed = int(np.count_nonzero(~self.converged))
        if not failed:
            return None
        effect = (
            "They lack the most influential units, so the variance is biased downwards."
            if self.is_jackknife
            else "They tend to be the most extreme, so errors and limits may be too narrow."
        )
        untuned = "" if self.thetas is None else ", or a theta that could not be chosen"
        return (
            f"{failed:,} of {counted(len(self.converged), 'replicate')} failed: no events, or a "
            f"coefficient that is infinite or not determined{untuned}. Failures are left out. "
            f"{effect} Look for sparse levels and covariates that rest on a few events."
        )
