"""An elastic-net path."""

from typing import Any

import numpy as np

from coxjax._formulas.evaluate import Functions
from coxjax._penalties.net.path import Path, PathRecord, Validation
from coxjax._penalties.net.solver import NetPenalty
from coxjax._reports.saving.container import Fields
from coxjax._reports.saving.recipe import read_recipe, write_recipe


def write_path(record: PathRecord) -> dict[str, Any]:
    path, penalty, validation = record.path, record.penalty, record.path.validation
    return {
        "recipe": write_recipe(record.recipe),
        "names": record.names,
        "ties": record.ties,
        "max_iter": record.max_iter,
        "data": {
            "n": record.n,
            "events": record.n_events,
            "dropped": record.n_dropped,
            "strata": record.strata_name,
            "has_weights": record.weighted,
            "notes": record.notes,
        },
        "penalty": {
            "l1_ratio": penalty.l1_ratio,
            "factors": penalty.factors,
            "standardize": penalty.standardize,
        },
        "lambdas": path.lambdas,
        "coefs": path.coefs,
        "loglik": path.loglik,
        "explained": path.explained,
        "converged": path.converged,
        "redundant": np.isin(np.arange(len(record.names)), path.redundant),
        "cut_short": path.cut_short,
        "validation": validation
        and {
            "folds": validation.folds,
            "cluster": validation.cluster,
            "loglik": validation.loglik,
            "se": validation.se,
            "converged": validation.converged,
        },
    }


def read_path(fields: Fields, functions: Functions) -> PathRecord:
    recipe = read_recipe(fields.part("recipe"), functions)
    names = fields.texts("names", sum(recipe.coding.widths()))
    fields.require(names, "names")
    data, penalty = fields.part("data"), fields.part("penalty")
    ratio, factors = penalty.number("l1_ratio"), penalty.floats("factors", len(names))
    penalty.require(0 <= ratio <= 1, "l1_ratio")
    return PathRecord(
        path=_path(fields, len(names)),
        recipe=recipe,
        names=names,
        ties=fields.choice("ties", ("efron", "breslow")),
        penalty=NetPenalty(ratio, factors, penalty.flag("standardize")),
        max_iter=fields.whole("max_iter"),
        n=data.whole("n", 1, 10**308),
        n_events=data.whole("events", 1, 10**308),
        n_dropped=data.whole("dropped"),
        strata_name=None if recipe.strata is None else data.text("strata"),
        weighted=data.flag("has_weights"),
        notes=data.texts("notes"),
    )


def _path(fields: Fields, p: int) -> Path:
    lambdas, validation = fields.floats("lambdas", None, finite=True), None
    size = len(lambdas)
    fields.require(size and (lambdas >= 0).all(), "lambdas")
    if fields.has("validation"):
        part = fields.part("validation")
        validation = Validation(
            folds=part.whole("folds", 2),
            cluster=part.text("cluster") if part.has("cluster") else None,
            loglik=part.floats("loglik", size),
            se=part.floats("se", size),
            converged=part.bools("converged", size),
        )
    return Path(
        lambdas=lambdas,
        coefs=fields.floats("coefs", size, p),
        loglik=fields.floats("loglik", size),
        explained=fields.floats("explained", size),
        converged=fields.bools("converged", size),
        redundant=np.flatnonzero(fields.bools("redundant", p)),
        cut_short=fields.flag("cut_short"),
        validation=validation,
    )
