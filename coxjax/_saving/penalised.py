"""What penalties add to a saved model. Of the user's own, only the curvature is kept."""

from dataclasses import replace
from typing import Any

from coxjax._design.sample import Sample
from coxjax._formulas.penalised import Quadratic
from coxjax._inference.fitted import Fitted
from coxjax._inference.passes import Absent
from coxjax._inference.penalised import Penalised, TermFit
from coxjax._saving.fields import Fields
from coxjax._saving.frailty import read_effects, read_joint, write_effects, write_joint
from coxjax._saving.tuning import read_tuning, write_tuning

_TERM_NUMBERS = ("df", "theta", "statistic")
_FUNCTION: Any = Absent(
    "This needs the fitted rows and the penalty= function, and a saved model holds neither. Fit "
    "the model to the data again."
)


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
                "tuning": write_tuning(each.tuning),
                "centres": each.centres,
            }
            for each in model.sample.quadratics
        ],
        "user_curvature": penalised.curvature,
        "firth_gain": penalised.firth_gain,
        "separated": penalised.separated,
        "frailties": [write_effects(each) for each in penalised.effects],
        "integrated_loglik": penalised.integrated_loglik,
        "joint": write_joint(model, curves),
    }


def read_penalised(fields: Fields, model: Fitted) -> Fitted:
    """The model with its penalties."""
    sample, p = model.sample, len(model.sample.names)
    effects = read_effects(fields, model)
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
        joint=read_joint(fields, model, effects),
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
    return Quadratic(kind, term, matrix, read_tuning(fields.part("tuning")), centres)
