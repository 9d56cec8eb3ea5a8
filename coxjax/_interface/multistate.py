"""Fitting Cox models to the transitions between states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coxjax._design import Design, Groups
from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._inference.capabilities import Feature
from coxjax._inference.options import Options, uses_sandwich
from coxjax._interface.fitting import fit_design
from coxjax._interface.multistate_fit import MultiStateFit
from coxjax._states.cox import stacked
from coxjax._states.cox_gaps import read_transitions
from coxjax._states.response import Reading

Named = str | Sequence[str]  # transitions


def coxph_states(
    formula: str,
    data: object,
    *,
    censored: object = "censor",
    id: str | ArrayLike | None = None,
    initial: str | ArrayLike | None = None,
    shared: str | Sequence[str] | Mapping[str, Named | Sequence[Named]] | None = None,
    only: Mapping[str, Named] | None = None,
    shared_baseline: Named | Sequence[Named] | None = None,
    ties: str = "efron",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    robust: bool | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
) -> MultiStateFit:
    """Fit a Cox model to every transition that the data show, on one running clock.

    By default each transition has its own baseline hazard and its own coefficients. A transition
    is named `"from -> to"`, where `*` stands for any state. A group of them is a name or a list of
    names, and several groups are a list of lists. The options from `ties` on are those of `coxph`.

    A `ridge()` or `pspline()` penalises each copy of its coefficients apart, with a θ of its own.
    A `frailty()` gives each group one effect, on all the transitions.

    Args:
        formula: `"Surv(time, state) ~ ..."` or `"Surv(start, stop, state) ~ ..."`, where `state`
            is the state that a row moves to at its end.
        data: A pandas or polars frame, an Arrow table or a dict of columns.
        censored: The value of `state` for a row that ends without a move.
        id: The subject of each row. It links rows into paths, and makes the variance robust.
        initial: The state in which each subject starts, if not all start in `"initial"`.
        shared: Terms that have one effect on all transitions, or a dict from a term to the groups
            of transitions within which it has one effect.
        only: A dict from a term to the only transitions that it acts on. A row in which the
            term is missing stays in the other transitions.
        shared_baseline: Groups of transitions whose baseline hazards are proportional. Each but
            the first of a group gets a coefficient: its log hazard ratio against the first.

    Raises:
        DataError: The data cannot be fitted as given, as when a subject's rows overlap.
        FormulaError: The formula cannot be read, or names an unknown column.
        ValueError: An option is bad, or names an unknown term or transition.

    Example:
        >>> import numpy as np
        >>> import coxjax as cj
        >>> d = cj.datasets.load("mgus2")
        >>> d["state"] = np.select([d["pstat"] == 1, d["death"] == 1], ["pcm", "death"], "censor")
        >>> cj.coxph_states("Surv(ptime, state) ~ age", d).coef.round(3).to_dict()
        {'age (initial -> death)': 0.062, 'age (initial -> pcm)': 0.013}
    """
    options = Options.checked(
        ties=ties,
        robust=robust,
        max_iter=max_iter,
        progress=progress,
        penalty=penalty,
        firth=firth,
        exact=True,
    )
    placement = as_placement(device)
    reading = Reading(censored, id, initial, weights, frequencies, cluster, missing, functions)
    design, rows, opened = read_transitions(formula, reading.table(data, subset), reading, only)
    sample, options = design.sample, with_variance(options, design, reading)
    if options.robust:
        if frequencies is not None and not reading.names_cluster(design.recipe.plan):
            raise ValueError(
                "A multi-state model with frequencies has no robust variance by subject. Pass "
                "robust=False, or repeat the rows and give each copy an id of its own."
            )
        if sample.cluster is None:  # a row's transitions are not independent of each other
            units = Groups("rows", np.arange(len(sample.stop)), sample.index)
            design = replace(design, sample=replace(sample, cluster=units))
    design, stack = stacked(design, rows, opened, shared, only, shared_baseline)
    with placed(placement):
        model = fit_design(design, options, init, declared={Feature.MULTI_STATE})
    return MultiStateFit(model, stack)


def with_variance(options: Options, design: Design, reading: Reading) -> Options:
    """The options with `robust` settled. Beside a frailty, an `id` only links a subject's rows."""
    sample = design.sample
    if sample.frailties and not reading.names_cluster(design.recipe.plan):
        sample = replace(sample, cluster=None)
    return replace(options, robust=uses_sandwich(options.robust, sample))
