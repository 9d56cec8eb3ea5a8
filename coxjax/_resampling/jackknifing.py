"""The exact, the grouped and the infinitesimal jackknife."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coxjax._inference.capabilities import Can
from coxjax._inference.fitted import Fitted
from coxjax._options import as_count, as_switch, check_choice
from coxjax._resampling import draws, running
from coxjax._resampling.population import population_of
from coxjax._resampling.replicates import Replicates
from coxjax._resampling.result import Resamples, reported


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
    running.check_memory(model, replicates)
    if kind == "infinitesimal":
        moved, every = model.estimate.coef - population.influence(), np.ones(replicates, bool)
        return reported(Replicates(population, kind, moved, every, labels, copies))
    if not forced and (duration := running.long_duration(population, replicates)):
        raise ValueError(
            f"{duration} Leave out a few large groups of units with groups=100, or refit nothing "
            "with kind='infinitesimal'. To wait for it, pass force=True."
        )

    if groups is None:
        seed, frequencies, counts = None, copies, draws.without_each(copies)
    else:
        seed = draws.as_seed(seed)
        kind, frequencies, counts = "grouped", None, draws.without_groups(copies, replicates, seed)
    found = running.refitted(population, counts, labels, kind, progress)
    return reported(replace(found, frequencies=frequencies, seed=seed))
