"""Which rows each fold of a cross-validation leaves out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxjax._design.sample import Sample
from coxjax._display import counted
from coxjax._errors import DataError, listing
from coxjax._tables.factors import Groups
from coxjax._typing import Floats, Ints


@dataclass(frozen=True)
class Folds:
    """A fold for each row, except that the copies of a repeated row may go to several."""

    labels: pd.Index
    codes: Ints
    copies: Floats
    cluster: str | None
    split: tuple[Ints, Ints] | None = None  # some rows, and their copies in each fold

    def held(self, k: int) -> Floats:
        """How many copies of each row fold `k` holds."""
        held = self.copies * (self.codes == k)
        if self.split is not None:
            held[self.split[0]] = self.split[1][:, k]
        return held


def drawn_folds(sample: Sample, count: int, rng: np.random.Generator) -> Folds:
    """Deal the clusters, or else the rows, at random: first those with an event, then the rest."""
    cluster, copies = sample.cluster, sample.copies
    unit = np.arange(len(copies)) if cluster is None else cluster.codes
    has_event = np.bincount(unit, sample.event) > 0
    units = round(copies.sum()) if cluster is None else len(has_event)
    if count > units:
        noun = "row" if cluster is None else "cluster"
        raise DataError(f"folds={count:,} is more than the {counted(units, noun)}. Use fewer.")
    order = rng.permutation(len(has_event))
    order = order[np.argsort(~has_event[order], kind="stable")]
    codes, labels = (np.argsort(order) % count)[unit], pd.RangeIndex(1, count + 1)
    if cluster is not None:
        return _checked(sample, Folds(labels, codes, copies, cluster.name))
    repeated = np.flatnonzero(copies > 1)
    shares = rng.multinomial(copies[repeated].astype(np.int64), np.full(count, 1 / count))
    return _checked(sample, Folds(labels, codes, copies, None, (repeated, shares)))


def given_folds(sample: Sample, groups: Groups) -> Folds:
    """The user's folds, which must keep each cluster whole."""
    cluster = sample.cluster
    if cluster is not None:
        fold = np.zeros(len(cluster.labels), int)
        fold[cluster.codes] = groups.codes
        spanning = np.unique(cluster.codes[fold[cluster.codes] != groups.codes])
        if len(spanning):
            raise DataError(
                f"`{groups.name}` splits clusters of `{cluster.name}`: "
                f"{listing(cluster.labels[spanning])}. Put all of a cluster's rows in one fold."
            )
    name = None if cluster is None else cluster.name
    return _checked(sample, Folds(groups.labels, groups.codes, sample.copies, name))


def _checked(sample: Sample, folds: Folds) -> Folds:
    for k, label in enumerate(folds.labels):
        if not (folds.copies - folds.held(k))[sample.event].any():
            raise DataError(
                f"Fold {label} holds every event, which leaves nothing to fit without it. "
                "Cross-validation needs events in at least two folds."
            )
    return folds
