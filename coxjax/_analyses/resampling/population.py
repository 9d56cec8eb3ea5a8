"""The independent units of a fit, which are what gets drawn or left out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from coxjax._display import counted, listed
from coxjax._errors import DataError, listing, warn
from coxjax._fitted.joint import adjusted_scores, joint_of
from coxjax._fitted.record import Fitted
from coxjax._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Population:
    """The clusters or rows of a fit. A row with a frequency is that many identical units."""

    model: Fitted
    cluster: str | None  # None where the units are rows
    unit: Ints  # for each row, an index into `labels`
    labels: pd.Index
    copies: Floats  # for each label, how many units it stands for
    stratum: Ints  # for each label, the stratum of the draw
    strata: str | None

    @property
    def size(self) -> int:
        """The number of units."""
        return round(self.copies.sum())

    @property
    def has_copies(self) -> bool:
        """Whether some label stands for several units."""
        return self.size > len(self.labels)

    def described(self) -> str:
        """Such as `228 rows` or `18 clusters (inst)`."""
        if self.cluster is None:
            return counted(self.size, "row")
        return f"{counted(self.size, 'cluster')} ({self.cluster})"

    def in_private_stratum(self) -> Bools:
        """The rows of model strata that lie within one cluster, as matched sets do.

        Drawn twice, such a stratum is two strata, which is one stratum of twice the weight.
        """
        strata = self.model.sample.strata
        if strata is None or self.cluster is None:
            return np.zeros(len(self.unit), bool)
        return ~_shared(strata.codes, self.unit)[1][strata.codes]

    @cached_property
    def in_private_frailty(self) -> list[Bools]:
        """For each frailty term, the rows of groups that lie within one unit.

        Where the units are rows, that goes only for a term that gives each row its own group.
        """
        terms = [frailty.groups for frailty in self.model.sample.frailties]
        if self.cluster is None:
            return [np.full(len(self.unit), len(term.labels) == self.size) for term in terms]
        return [~_shared(term.codes, self.unit)[1][term.codes] for term in terms]

    def split_frailties(self) -> str | None:
        """A caution if the units cut across the groups of every frailty term."""
        frailties = self.model.sample.frailties
        if not frailties or any(own.all() for own in self.in_private_frailty):
            return None
        coarsest = min(frailties, key=lambda frailty: len(frailty.groups.labels))
        return (
            f"The units ({self.described()}) are taken as independent, but they split the groups "
            f"of {coarsest.label}, so the variation between groups is missed. To resample whole "
            f"groups, pass cluster={coarsest.groups.name!r}."
        )

    def warn_if_split(self) -> None:
        """Clusters were the caller's choice, but rows are only the default."""
        if self.cluster is None and (caution := self.split_frailties()):
            warn(caution, UserWarning)

    def influence(self) -> Floats:
        """For each label, the first-order change in the coefficients that one unit makes.

        Every θ is held fixed.
        """
        model = self.model
        by_row = self.cluster is None and np.array_equal(self.unit, np.arange(len(self.unit)))
        scores = adjusted_scores(model, None if by_row else self.unit)
        if joint := joint_of(model):
            # A unit takes the penalty on its own groups with it. Their rows share its slope.
            pairs = zip(self.in_private_frailty, model.sample.frailties, strict=True)
            own = joint.indicators([np.where(at, term.groups.codes, -1) for at, term in pairs])
            shares = joint.pulls / np.maximum(own.sum(axis=0), 1)
            np.add.at(scores, self.unit, own @ (shares[:, None] * joint.slopes))
        change = scores @ model.estimate.cov
        change /= self.copies[:, None]
        return change


def population_of(model: Fitted, cluster: object, strata: object = None) -> Population:
    """The clusters named, else the fit's own, else its rows. Refuses what cannot be resampled."""
    check_estimate(model)
    sample = model.sample
    clusters = sample.cluster if cluster is None else model.source.groups(cluster, "cluster")
    if clusters is None and model.words.sets_are_units:
        clusters = sample.strata
    unit: Ints
    if clusters is None:
        first, unit = model.input_rows()
        name, labels, copies = None, sample.index[first], sample.copies[first]
    else:
        name, unit, labels = clusters.name, clusters.codes, clusters.labels.rename(clusters.name)
        copies = np.ones(len(labels))
    check_units(copies.sum(), name)
    if strata is None:
        return Population(model, name, unit, labels, copies, np.zeros(len(labels), int), None)
    groups = model.source.groups(strata, "strata")
    stratum, spanning = _shared(unit, groups.codes)
    if spanning.any():
        raise DataError(
            f"`{groups.name}` varies within clusters of `{name}`: {listing(labels[spanning])}. "
            "A cluster is drawn whole, so give `strata` that are constant within each."
        )
    check_strata(len(groups.labels), copies.sum(), groups.name)
    return Population(model, name, unit, labels, copies, stratum, groups.name)


def _shared(group: Ints, value: Ints) -> tuple[Ints, Bools]:
    """One of the values in each group, and whether the group holds others too."""
    one = np.zeros(int(group.max()) + 1, int)
    one[group] = value
    return one, np.bincount(group[one[group] != value], minlength=len(one)) > 0


def check_units(units: float, name: str | None) -> None:
    """Refuse a lone row, or a lone cluster of this name."""
    if units < 2:
        raise DataError(
            "Resampling needs at least 2 independent units, but the fit has only one "
            + ("row." if name is None else f"value of `{name}`. Give a finer `cluster`.")
        )


def check_strata(strata: int, units: float, name: str) -> None:
    """Refuse strata that leave nothing to draw."""
    if strata == units:
        raise DataError(
            f"Each value of `{name}` holds a single unit, so every replicate would be the "
            "original data. Give coarser `strata`, or none."
        )


def check_estimate(model: Fitted) -> None:
    """Refuse a fit that is no finite maximum."""
    if not model.df:
        raise DataError("The fit estimates no coefficient, so there is nothing to resample.")
    if infinite := model.names(model.estimate.infinite):
        raise DataError(
            f"A fit with an infinite coefficient ({listed(infinite)}) cannot be resampled: its "
            "replicates have no maximum either. Merge sparse levels, or remove the covariate."
        )
    if not model.estimate.converged:
        raise DataError(
            "A fit that has not converged cannot be resampled. Fit it with a larger max_iter."
        )
