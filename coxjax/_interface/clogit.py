"""Conditional logistic regression: a Cox model in which each matched set has one event time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from coxjax import _design
from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._errors import FormulaError
from coxjax._formulas.syntax import parse
from coxjax._inference.capabilities import Can, Feature, reason_against
from coxjax._inference.options import Options, uses_sandwich
from coxjax._interface.fit import CoxFit
from coxjax._interface.fitting import fit_design
from coxjax._options import check_choice

_FORM = '"case ~ terms + strata(set)"'


def clogit(
    formula: str,
    data: object,
    *,
    ties: str = "discrete",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    robust: bool | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
) -> CoxFit:
    """Fit a conditional logistic regression to matched sets. The options are those of `coxph`.

    The coefficients are log odds ratios. Without a cluster, the robust variance and resampling
    take the sets as their units.

    Args:
        formula: `"case ~ terms + strata(set)"`. `case` is boolean, 0/1, or 1/2 with 2 the case.
        ties: For sets with several cases: `"discrete"` is the exact conditional likelihood, and
            `"efron"` and `"breslow"` approximate it.

    Example:
        >>> import coxjax as cj
        >>> pairs = {"pair": [1, 1, 2, 2, 3, 3], "case": [1, 0] * 3, "x": [1, 0, 1, 0, 0, 1]}
        >>> cj.clogit("case ~ x + strata(pair)", pairs).coef.round(3).to_dict()  # log(2 / 1)
        {'x': 0.693}
    """
    check_choice("ties", ties, ("discrete", "efron", "breslow"))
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
    design = _design.from_formula(
        _as_survival(formula),
        data,
        weights=weights,
        frequencies=frequencies,
        cluster=cluster,
        missing=missing,
        functions=functions,
        subset=subset,
    )
    sample = design.sample
    if sample.strata is None:
        raise FormulaError(f"clogit needs a strata() term that names the matched sets: {_FORM}.")
    if sample.cluster is None and not sample.frailties and uses_sandwich(options.robust, sample):
        sample = replace(sample, cluster=sample.strata)
    design = replace(design, sample=sample, recipe=replace(design.recipe, formula=formula))
    with placed(placement):
        return CoxFit(fit_design(design, options, init, declared={Feature.MATCHED}))


def _as_survival(formula: str) -> str:
    """The Cox formula. A time must come from a column: this one is 1 in every complete row."""
    tree = parse(formula)
    if tree.kind != "chain" or tree.tags != ("~",) or tree.args[0].calls("Surv"):
        raise FormulaError(
            f"A formula for clogit has the form {_FORM}, but this one is {tree.text[:80]!r}."
        )
    case, terms = tree.args
    if not any(True for _ in case.columns()):
        raise FormulaError(f"`{case.text}` is a constant where the column of cases is needed.")
    level = [terms]
    while level := [arg for node in level for arg in node.args]:
        if any(node.calls("tt") for node in level):
            raise FormulaError(reason_against(Can.FIT, {Feature.MATCHED, Feature.TIME_TERMS}))
    return f"Surv(1 + is.na({case.text}), {case.text}) ~ {terms.text}"
