"""The random effects of a saved model, and their part in its errors."""

from typing import Any

import numpy as np

from coxjax._curves.cox_paths import to_keep
from coxjax._design.sample import Frailty
from coxjax._errors import warn
from coxjax._inference.capabilities import Can
from coxjax._inference.fitted import Fitted
from coxjax._inference.joint import joint_of
from coxjax._inference.penalised import Effects, KeptJoint
from coxjax._saving.curves import ABSENT
from coxjax._saving.fields import Fields
from coxjax._saving.tuning import read_tuning, write_tuning
from coxjax._tables.factors import Groups


def write_effects(effects: Effects) -> dict[str, Any]:
    """One term. The labels of its groups, and its place, are in the recipe."""
    frailty = effects.frailty
    return {
        "label": frailty.label,
        "group_name": frailty.groups.name,
        "distribution": frailty.distribution,
        "tuning": write_tuning(frailty.tuning),
        "sparse_option": frailty.sparse,
        "sparse": effects.sparse,
        "theta": effects.theta,
        "effects": effects.values,
        "variances": effects.variances,
    }


def read_effects(fields: Fields, model: Fitted) -> tuple[Effects, ...]:
    """A term for each of the recipe's."""
    recipe, terms = model.recipe, []
    parts = fields.parts("frailties", len(recipe.groups))
    for part, (_, place), labels in zip(parts, recipe.plan.frailties, recipe.groups, strict=True):
        frailty = Frailty(
            label=part.text("label"),
            place=place,
            groups=Groups(part.text("group_name"), ABSENT, labels),
            distribution=part.choice("distribution", ("gamma", "gaussian")),
            tuning=read_tuning(part.part("tuning")),
            sparse=part.flag("sparse_option") if part.has("sparse_option") else None,
        )
        theta, values = part.number("theta"), part.floats("effects", len(labels))
        part.require(0 <= theta < np.inf, "theta")
        part.require(len(values), "effects")
        variances = part.floats("variances", len(labels))
        terms.append(Effects(frailty, theta, values, variances, part.flag("sparse")))
    return tuple(terms)


def write_joint(model: Fitted, curves: bool) -> dict[str, Any] | None:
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


def read_joint(owner: Fields, model: Fitted, effects: tuple[Effects, ...]) -> KeptJoint | None:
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
