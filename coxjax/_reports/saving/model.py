"""A fitted Cox model without its rows."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd

from coxjax import _engine
from coxjax._analyses.accuracy.concordance import headline_concordance
from coxjax._design import Groups, Recipe, Sample, Term
from coxjax._design.sample import TimeTerm
from coxjax._engine.fitting import Estimate
from coxjax._fitted.capabilities import (
    LINK_FEATURES,
    Can,
    Feature,
    present,
    reason_against,
    sample_features,
)
from coxjax._fitted.options import Options
from coxjax._fitted.passes import Absent, Passes, Rowless
from coxjax._fitted.record import Fitted
from coxjax._fitted.variance import Sandwich
from coxjax._formulas.evaluate import Functions
from coxjax._reports.saving.container import Fields
from coxjax._reports.saving.curves import ABSENT, read_curves, write_curves
from coxjax._reports.saving.penalised import read_penalised, write_penalised
from coxjax._reports.saving.recipe import read_recipe, write_recipe

_NO_EXPECTED = "Expected cases need the fitted rows, and a saved model does not hold them."
_TIES = ("efron", "breslow", *_engine.EXACT_TIES)


def write_model(model: Fitted, curves: bool) -> dict[str, Any]:
    """The model, and with `curves` whatever baseline it has."""
    sample, sandwich = model.sample, model.sandwich
    curves = curves and model.could(Can.CURVES)
    sums = write_curves(model) if curves else None  # first, as a model without them refuses here
    penalised = model.penalised and write_penalised(model, curves)
    return {
        "likelihood": model.words.likelihood,
        "ties": model.ties,
        "max_iter": model.max_iter,
        "recipe": write_recipe(model.recipe),
        "names": sample.names,
        "terms": [
            {"label": term.label, "width": len(term.columns), "variables": sorted(term.variables)}
            for term in sample.terms
        ],
        "data": _write_data(model),
        "statistics": _write_statistics(model),
        "estimate": write_estimate(model.estimate),
        "robust": None
        if sandwich is None
        else {
            "cov": model.cov,
            "root": sandwich.root,
            "meat": sandwich.meat,
            "floor": sandwich.floor,
        },
        "curves": sums,
        "penalised": penalised,
    }


def _write_data(model: Fitted) -> dict[str, Any]:
    sample, strata, cluster = model.sample, model.sample.strata, model.sample.cluster
    # A streamed fit counts its clusters only on the way to a robust variance.
    streamed = Feature.STREAMED in model.features
    uncounted = streamed and model.sandwich is None
    count = None if cluster is None or uncounted else len(cluster.labels)
    return {
        "rows": model.rows,
        "n": model.n,
        "events": model.n_events,
        "dropped": sample.n_dropped,
        "streamed": streamed,
        "exact_ties": Feature.EXACT in model.features,
        "has_start": sample.start is not None,
        "has_offset": sample.offset is not None,
        "has_weights": sample.weights is not None,
        "has_frequencies": sample.frequencies is not None,
        "strata": None if strata is None else strata.name,
        "idle_sets": model.idle_sets,
        "cluster": cluster and {"name": cluster.name, "count": count},
        "notes": sample.notes,
    }


def _write_statistics(model: Fitted) -> dict[str, Any]:
    tested = model.can(Can.GLOBAL_SCORE)
    robust = tested and model.sandwich is not None and not model.singular
    found = headline_concordance(model)
    return {
        "score": model.totals.score_statistic if tested else math.nan,
        "robust_score": model.totals.robust_score_statistic if robust else math.nan,
        "concordance": found and {"estimate": found[0], "se": found[1]},
    }


def write_estimate(estimate: Estimate) -> dict[str, Any]:
    return {
        "coef": estimate.coef,
        "init": estimate.init,
        "loglik": float(estimate.loglik),
        "loglik_init": float(estimate.loglik_init),
        "score": estimate.score,
        "information": estimate.information,
        "cov": estimate.cov,
        "redundant": estimate.redundant,
        "infinite": estimate.infinite,
        "iterations": int(estimate.iterations),
        "converged": bool(estimate.converged),
    }


def read_estimate(fields: Fields, p: int) -> Estimate:
    return Estimate(
        coef=fields.floats("coef", p),
        init=fields.floats("init", p),
        loglik=fields.number("loglik"),
        loglik_init=fields.number("loglik_init"),
        score=fields.floats("score", p),
        information=fields.floats("information", p, p),
        cov=fields.floats("cov", p, p),
        redundant=fields.bools("redundant", p),
        infinite=fields.bools("infinite", p),
        iterations=fields.whole("iterations"),
        converged=fields.flag("converged"),
    )


def read_model(fields: Fields, functions: Functions, *, stacked: pd.Index | None = None) -> Fitted:
    """The model. A stacked one has the strata `stacked`, and other columns than its recipe's."""
    recipe = read_recipe(fields.part("recipe"), functions)
    sample = _sample(fields, recipe, stacked)
    p = len(sample.names)
    estimate = read_estimate(fields.part("estimate"), p)
    kind = fields.choice(
        "likelihood", ("partial", "conditional", "subdistribution", *LINK_FEATURES)
    )
    fields.require(kind != "conditional" or sample.strata is not None, "likelihood")
    cov, sandwich = estimate.cov, None
    if fields.has("robust"):
        part, df = fields.part("robust"), p - int(estimate.redundant.sum())
        root, meat = part.floats("root", p, df), part.floats("meat", df, df)
        cov, sandwich = part.floats("cov", p, p), Sandwich(root, meat, part.number("floor"))

    data = fields.part("data")
    if kind == "subdistribution":
        sample = replace(sample, competing=ABSENT)
    has = {
        Feature.LOADED: True,
        Feature.STREAMED: data.flag("streamed"),
        Feature.EXACT: data.flag("exact_ties"),
        Feature.MATCHED: kind == "conditional",
        Feature.NO_RISK_SETS: kind in LINK_FEATURES,
        **{feature: kind == link for link, feature in LINK_FEATURES.items()},
        Feature.MULTI_STATE: stacked is not None,
        Feature.SAVED_BARE: not fields.has("curves") and kind != "conditional",
    }
    declared = present(has)
    if reason := reason_against(Can.CURVES, declared | sample_features(sample)):
        passes: Any = Absent(f"{reason} {_NO_EXPECTED}" if kind == "conditional" else reason)
    else:
        strata = 1 if sample.strata is None else len(sample.strata.labels)
        passes = read_curves(fields.part("curves"), p, strata)
    model = Fitted(
        sample=sample,
        recipe=recipe,
        source=ABSENT,
        options=Options(
            fields.choice("ties", _TIES), sandwich is not None, fields.whole("max_iter")
        ),
        objective=ABSENT,
        estimate=estimate,
        cov=cov,
        sandwich=sandwich,
        declared=declared,
        rowless=_rowless(data, fields.part("statistics"), passes),
    )
    if not fields.has("penalised"):
        fields.require(not recipe.plan.penalised, "penalised")
        return model
    return read_penalised(fields.part("penalised"), model)


def _rowless(data: Fields, statistics: Fields, passes: Passes) -> Rowless:
    concordance = None
    if statistics.has("concordance"):
        found = statistics.part("concordance")
        concordance = found.number("estimate"), found.number("se")
    return Rowless(
        passes=passes,
        rows=data.whole("rows", 1),
        n=data.whole("n", 1),
        n_events=data.whole("events", 1),
        score_statistic=statistics.number("score"),
        robust_score_statistic=statistics.number("robust_score"),
        concordance=concordance,
        idle_sets=data.whole("idle_sets"),
    )


def _sample(fields: Fields, recipe: Recipe, stacked: pd.Index | None) -> Sample:
    names, data = fields.texts("names"), fields.part("data")
    fields.require(len(set(names)) == len(names), "names")
    terms, end = [], 0
    for part in fields.parts("terms"):
        columns = range(end, end := end + part.whole("width", 0, len(names)))
        terms.append(Term(part.text("label"), columns, frozenset(part.texts("variables"))))
    fields.require(end == len(names), "terms")
    varying = []
    if stacked is None:
        fields.require([len(term.columns) for term in terms] == recipe.coding.widths(), "terms")
        data.require(
            data.flag("has_start") == (recipe.plan.response.start is not None), "has_start"
        )
        for term, ((node, _), *_) in zip(terms, recipe.coding.terms, strict=True):
            if node.calls("tt"):
                varying.append(TimeTerm(term.label, term.columns.start, ABSENT))
    strata = cluster = None
    if (labels := recipe.strata if stacked is None else stacked) is not None:
        strata = Groups(data.text("strata"), ABSENT, labels)
    if data.has("cluster"):
        units = data.part("cluster")
        uncounted = data.flag("streamed") and not fields.has("robust")
        numbers = ABSENT if uncounted else pd.RangeIndex(units.whole("count", 1))
        cluster = Groups(units.text("name"), ABSENT, numbers)
    return Sample(
        x=ABSENT,
        names=names,
        terms=tuple(terms),
        stop=ABSENT,
        event=ABSENT,
        start=ABSENT if data.flag("has_start") else None,
        offset=ABSENT if data.flag("has_offset") else None,
        weights=ABSENT if data.flag("has_weights") else None,
        frequencies=ABSENT if data.flag("has_frequencies") else None,
        strata=strata,
        cluster=cluster,
        index=ABSENT,
        n_dropped=data.whole("dropped"),
        notes=data.texts("notes"),
        varying=tuple(varying),
    )
