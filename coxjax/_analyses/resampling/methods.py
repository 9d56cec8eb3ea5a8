"""The ordinary and Bayesian bootstraps, and the exact, grouped and infinitesimal jackknives."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._analyses.resampling import draws, refitting
from coxjax._analyses.resampling.population import Population, population_of
from coxjax._analyses.resampling.result import Replicates, Resamples, reported
from coxjax._errors import DataError, warn
from coxjax._fitted.capabilities import Can, Feature, require
from coxjax._fitted.record import Fitted
from coxjax._options import as_count, as_switch, check_choice

_REPLICATES = 1000
_CHECKED_AT_ONCE = 2**20  # values of `counts`, which may be too large to copy


def bootstrap(
    model: Fitted,
    replicates: int = _REPLICATES,
    *,
    seed: int | np.random.Generator | None = None,
    cluster: object = None,
    strata: object = None,
    counts: ArrayLike | None = None,
    kind: str = "ordinary",
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Resamples:
    """Refit to units drawn with replacement, or under random weights if `kind="bayesian"`.

    Where the units are rows with frequencies, an entry of `counts` is the number of copies of
    that row in the replicate: it takes the place of the frequency.
    """
    replicates = checked_replicates(replicates, seed, strata, counts, kind, batch_size)
    bayesian, progress = kind == "bayesian", as_switch("progress", progress)
    population = population_of(model, cluster, strata)
    if not (bayesian or population.in_private_stratum().all()):
        require(Can.BOOTSTRAP, model.features | {Feature.SHARED_RISK_SETS}, model.ties)
    population.warn_if_split()
    counts_of: draws.Counts
    if counts is None:
        seed = draws.as_seed(seed)
        law = draws.dirichlet if bayesian else draws.multinomial
        counts_of = draws.seeded(law(population.copies, population.stratum), seed)
    else:
        table = as_counts(counts, population, replicates)
        seed, replicates, counts_of = None, len(table), lambda i: table[i].astype(np.float64)

    refitting.check_memory(model, replicates)
    if duration := refitting.long_duration(population, replicates):
        warn(
            f"{duration} Quicker are fewer replicates, jackknife(groups=100) and "
            "jackknife(kind='infinitesimal').",
            UserWarning,
        )
    labels = pd.RangeIndex(replicates, name="replicate")
    found = refitting.refitted(population, counts_of, labels, kind, progress, batch_size)
    return reported(replace(found, seed=seed))


def checked_replicates(
    replicates: int, seed: object, strata: object, counts: object, kind: str, batch_size: object
) -> int:
    """The number of replicates asked for, if the options go together."""
    check_choice("kind", kind, ("ordinary", "bayesian"))
    bayesian = kind == "bayesian"
    replicates = as_count("replicates", replicates)
    if batch_size is not None and not as_count("batch_size", batch_size):
        raise ValueError("batch_size must be 1 or more, or None to have it chosen.")
    if counts is None and replicates < 2:
        raise ValueError(f"replicates must be 2 or more, not {replicates}.")
    unused = {"seed": seed is not None, "strata": strata is not None, "kind='bayesian'": bayesian}
    if counts is not None and (clash := [name for name, given in unused.items() if given]):
        raise ValueError(f"counts replaces the random draw, so leave out {' and '.join(clash)}.")
    return replicates


def as_counts(counts: ArrayLike, population: Population, replicates: int) -> np.ndarray:
    """The user's table of replicates by units."""
    try:
        table = np.asarray(counts)
        if table.dtype.kind not in "biuf":
            table = table.astype(float, casting="unsafe" if table.dtype == object else "safe")
    except (TypeError, ValueError, OverflowError):
        raise DataError("counts must hold only numbers, in rows of one length.") from None
    width = len(population.labels)
    if table.ndim != 2 or table.shape[1] != width or not len(table):
        unit = "row that the fit uses" if population.cluster is None else "cluster"
        raise DataError(
            f"counts must have a row for each replicate and {width:,} columns, one for each "
            f"{unit}, but its shape is {table.shape}."
        )
    step = max(_CHECKED_AT_ONCE // width, 1)
    for lo in range(0, len(table), step):
        some = table[lo : lo + step].astype(np.float64)
        if (bad := ~np.isfinite(some) | (some < 0) | (some != np.floor(some))).any():
            i, j = np.argwhere(bad)[0]
            raise DataError(
                f"counts must be whole numbers, 0 or more, but counts[{lo + i}, {j}] is "
                f"{some[i, j]}. For random weights, use kind='bayesian'."
            )
    if replicates not in (_REPLICATES, len(table)):
        raise ValueError(
            f"replicates is {replicates:,} but counts has {len(table):,} rows, one for each "
            "replicate. Leave out replicates."
        )
    return table


def jackknife(
    model: Fitted,
    cluster: object = None,
    *,
    kind: str = "exact",
    groups: int | None = None,
    seed: int | np.random.Generator | None = None,
    force: bool = False,
    progress: bool | None = None,
) -> Resamples:
    """Refit without each unit in turn, or without each of `groups` random groups of units.

    `kind="infinitesimal"` refits nothing: a replicate is the estimate less the unit's first-order
    influence, and their covariance is the robust one. A row with a frequency gives one replicate,
    which lacks one copy and counts as often as the frequency.
    """
    check_choice("kind", kind, ("exact", "infinitesimal"))
    forced, progress = as_switch("force", force), as_switch("progress", progress)
    if groups is None and seed is not None:
        raise ValueError("Only a jackknife with groups is random. Give groups, or leave out seed.")
    if groups is not None and kind == "infinitesimal":
        raise ValueError("groups saves refits, and kind='infinitesimal' makes none. Give only one.")
    model.require(Can.INFINITESIMAL if kind == "infinitesimal" else Can.JACKKNIFE)
    population = population_of(model, cluster)
    population.warn_if_split()
    copies, labels = population.copies, population.labels
    if groups is not None:
        if not 2 <= as_count("groups", groups) <= population.size:
            raise ValueError(
                f"groups must be from 2 to {population.size:,}, the number of units, not {groups}."
            )
        labels = pd.RangeIndex(groups, name="group")
    replicates = len(labels)
    refitting.check_memory(model, replicates)
    if kind == "infinitesimal":
        moved, every = model.estimate.coef - population.influence(), np.ones(replicates, bool)
        return reported(Replicates(population, kind, moved, every, labels, copies))
    if not forced and (duration := refitting.long_duration(population, replicates)):
        raise ValueError(
            f"{duration} Leave out a few large groups of units with groups=100, or refit nothing "
            "with kind='infinitesimal'. To wait for it, pass force=True."
        )

    if groups is None:
        seed, frequencies, counts = None, copies, draws.without_each(copies)
    else:
        seed = draws.as_seed(seed)
        kind, frequencies, counts = "grouped", None, draws.without_groups(copies, replicates, seed)
    found = refitting.refitted(population, counts, labels, kind, progress)
    return reported(replace(found, frequencies=frequencies, seed=seed))
