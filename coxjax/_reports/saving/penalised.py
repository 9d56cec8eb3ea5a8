"""What penalties and frailties add to a saved model. Of the user's own, only the curvature."""

from dataclasses import replace
from typing import Any

import numpy as np

from coxjax._analyses.curves.cox_paths import to_keep
from coxjax._design.sample import Frailty, Sample
from coxjax._errors import warn
from coxjax._fitted.capabilities import Can
from coxjax._fitted.joint import joint_of
from coxjax._fitted.passes import Absent
from coxjax._fitted.record import Effects, Fitted, KeptJoint, Penalised, TermFit
from coxjax._formulas.penalised import Quadratic, Tuning
from coxjax._reports.saving.container import Fields
from coxjax._reports.saving.curves import ABSENT
from coxjax._tables.factors import Groups

_TERM_NUMBERS = ("df", "theta", "statistic")
_FUNCTION: Any = Absent(
    "This needs the fitted rows and the penalty= function, and a saved model holds neither. Fit "
    "the model to the data again."
)
_METHODS = ("fixed", "df", "aic", "caic", "ml", "reml")


def write_penalised(model: Fitted, curves: bool) -> dict[str, Any]:
    """With `curves`, also the frailties' share in each risk set."""
    penalised = model.penalties
    return {
        "terms": [
            {"label": fit.label} | {key: float(getattr(fit, key)) for key in _TERM_NUMBERS}
            for fit in penalised.terms
        ],
        "sampling_cov": penalised.cov2,
        "failures": penalised.failures,
        "quadratics": [
            {
                "kind": each.kind,
                "term": each.term,
                "matrix": each.matrix,
                "tuning": _write_tuning(each.tuning),
                "centres": each.centres,
            }
            for each in model.sample.quadratics
        ],
        "user_curvature": penalised.curvature,
        "firth_gain": penalised.firth_gain,
        "separated": penalised.separated,
        "frailties": [_write_effects(each) for each in penalised.effects],
        "integrated_loglik": penalised.integrated_loglik,
        "joint": _write_joint(model, curves),
    }


def read_penalised(fields: Fields, model: Fitted) -> Fitted:
    """The model with its penalties."""
    sample, p = model.sample, len(model.sample.names)
    effects = _read_effects(fields, model)
    terms = tuple(
        TermFit(part.text("label"), *map(part.number, _TERM_NUMBERS))
        for part in fields.parts("terms", len(sample.terms) + len(effects))
    )
    fields.require(not any(fit.df < 0 or fit.df > 1e15 for fit in terms), "terms")
    quadratics = tuple(_quadratic(part, sample) for part in fields.parts("quadratics"))
    fields.require(len({each.term for each in quadratics}) == len(quadratics), "quadratics")

    def number(key: str) -> float | None:
        return fields.number(key) if fields.has(key) else None

    user = fields.has("user_curvature")
    penalised = Penalised(
        terms=terms,
        cov2=fields.floats("sampling_cov", p, p),
        effects=effects,
        integrated_loglik=number("integrated_loglik"),
        failures=fields.texts("failures"),
        penalty=_FUNCTION if user else None,
        curvature=fields.floats("user_curvature", p, p, finite=True) if user else None,
        firth_gain=number("firth_gain"),
        separated=fields.bools("separated", p) if fields.has("separated") else None,
        joint=_read_joint(fields, model, effects),
    )
    frailties = tuple(each.frailty for each in effects)
    sample = replace(sample, quadratics=quadratics, frailties=frailties)
    options = replace(model.options, penalty=_FUNCTION if user else None, firth=penalised.firth)
    return replace(model, sample=sample, options=options, penalised=penalised)


def _quadratic(fields: Fields, sample: Sample) -> Quadratic:
    kind = fields.choice("kind", ("ridge", "pspline"))
    term = fields.whole("term", 0, len(sample.terms) - 1)
    width, centres = len(sample.terms[term].columns), None
    if kind == "pspline":
        centres = fields.floats("centres", width, finite=True)
        fields.require(width > 1 and (centres[:-1] < centres[1:]).all(), "centres")
    matrix = fields.floats("matrix", width, width, finite=True)
    return Quadratic(kind, term, matrix, _read_tuning(fields.part("tuning")), centres)


def _write_effects(effects: Effects) -> dict[str, Any]:
    """One term. The labels of its groups, and its place, are in the recipe."""
    frailty = effects.frailty
    return {
        "label": frailty.label,
        "group_name": frailty.groups.name,
        "distribution": frailty.distribution,
        "tuning": _write_tuning(frailty.tuning),
        "sparse_option": frailty.sparse,
        "sparse": effects.sparse,
        "theta": effects.theta,
        "effects": effects.values,
        "variances": effects.variances,
    }


def _read_effects(fields: Fields, model: Fitted) -> tuple[Effects, ...]:
    """A term for each of the recipe's."""
    recipe, terms = model.recipe, []
    parts = fields.parts("frailties", len(recipe.groups))
    for part, (_, place), labels in zip(parts, recipe.plan.frailties, recipe.groups, strict=True):
        frailty = Frailty(
            label=part.text("label"),
            place=place,
            groups=Groups(part.text("group_name"), ABSENT, labels),
            distribution=part.choice("distribution", ("gamma", "gaussian")),
            tuning=_read_tuning(part.part("tuning")),
            sparse=part.flag("sparse_option") if part.has("sparse_option") else None,
        )
        theta, values = part.number("theta"), part.floats("effects", len(labels))
        part.require(0 <= theta < np.inf, "theta")
        part.require(len(values), "effects")
        variances = part.floats("variances", len(labels))
        terms.append(Effects(frailty, theta, values, variances, part.flag("sparse")))
    return tuple(terms)


def _write_joint(model: Fitted, curves: bool) -> dict[str, Any] | None:
    """None if no effect is uncertain, or if the record would be too large."""
    joint = joint_of(model)
    if joint is None:
        return None
    if (kept := to_keep(joint, curves)) is None or not kept.whole:
        lost = "its curves" if kept is None else "the curves of fitted groups"
        warn(
            f"The joint variance of {joint.size:,} frailties is too large to save. The loaded "
            f"model will not contrast one group with another, nor give errors for {lost}.",
            UserWarning,
        )
    if kept is None:
        return None
    means = None
    if curves:
        breslow, efron = kept.means["breslow"], kept.means["efron"]
        means = {"breslow": breslow, "efron": None if np.array_equal(breslow, efron) else efron}
    return {"slopes": kept.slopes, "loadings": kept.loadings, "whole": kept.whole, "means": means}


def _read_joint(owner: Fields, model: Fitted, effects: tuple[Effects, ...]) -> KeptJoint | None:
    if not owner.has("joint"):
        return None
    fields, p = owner.part("joint"), len(model.sample.names)
    size = sum(len(term.values) for term in effects if term.theta)
    loadings, means = fields.floats("loadings", size, None), {}
    fields.require(size and loadings.shape[1] <= size, "loadings")
    if model.can(Can.CURVES):
        times = model.passes.baseline("breslow", False).time
        part, shape = fields.part("means"), (p + loadings.shape[1], len(times))
        means["breslow"] = part.floats("breslow", *shape)
        means["efron"] = part.floats("efron", *shape) if part.has("efron") else means["breslow"]
    return KeptJoint(fields.floats("slopes", size, p), loadings, fields.flag("whole"), means)


def _write_tuning(tuning: Tuning) -> dict[str, Any]:
    return {"method": tuning.method, "value": None if tuning.value is None else float(tuning.value)}


def _read_tuning(fields: Fields) -> Tuning:
    method = fields.choice("method", _METHODS)
    return Tuning(method, fields.number("value") if fields.has("value") else None)
