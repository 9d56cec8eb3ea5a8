"""A model for grouped times, whose baseline has a row for each interval with an event."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from coxjax._analyses.curves.grouped import IntervalCounts
from coxjax._design.sample import Sample
from coxjax._errors import FormulaError
from coxjax._fitted.capabilities import LINK_FEATURES, Feature
from coxjax._fitted.options import Options
from coxjax._fitted.passes import Absent, Rowless
from coxjax._fitted.record import Fitted
from coxjax._reports.saving.container import Fields, read_labels, write_labels
from coxjax._reports.saving.curves import ABSENT
from coxjax._reports.saving.model import read_estimate, read_model, write_estimate, write_model

_NUMBERS = ("time", "n_risk", "n_event", "intercept", "se", "hazard", "survival")
_NO_TERMS = "This needs the formula's terms, which this file does not hold. Fit the model again."


def write_grouped(
    model: Fitted, counts: IntervalCounts, table: pd.DataFrame | None
) -> dict[str, Any]:
    """A model that was read without its terms is written so again."""
    fields: dict[str, Any] = {
        "link": model.words.likelihood,
        "intervals": dict(zip(("count", "fatal", "mean_at_risk"), counts, strict=True)),
        "baseline": None,
    }
    if table is not None:
        codes, labels = pd.factorize(table["curve"])
        numbers = {name: table[name].to_numpy(float) for name in _NUMBERS}
        fields["baseline"] = {"labels": write_labels(labels), "curve": codes, **numbers}
    if not isinstance(model.recipe, Absent):
        return fields | {"model": write_model(model, curves=False)}
    sample, sizes = model.sample, {"n": model.n, "events": model.n_events}
    return fields | {
        "formula": model.recipe.formula,
        "names": sample.names,
        "data": sizes | {"dropped": sample.n_dropped, "notes": sample.notes},
        "estimate": write_estimate(model.estimate),
    }


def read_grouped(
    fields: Fields, functions: Mapping[str, Callable[..., Any]]
) -> tuple[Fitted, IntervalCounts, pd.DataFrame | None]:
    """The user's functions may be left out, as only `contrast` calls them."""
    link, part = fields.choice("link", tuple(LINK_FEATURES)), fields.part("intervals")
    counts = IntervalCounts(part.whole("count"), part.whole("fatal"), part.number("mean_at_risk"))
    if fields.has("model"):
        model = read_model(fields.part("model"), defaultdict(lambda: _not_given, functions))
        fields.require(model.words.likelihood == link, "link")
    else:
        model = _without_terms(fields, link)
    if not fields.has("baseline"):
        return model, counts, None
    part, size = fields.part("baseline"), counts.total
    labels = read_labels(part.part("labels"))
    curve = {"curve": labels.take(part.ints("curve", size, below=len(labels)))}
    return model, counts, pd.DataFrame(curve | {name: part.floats(name, size) for name in _NUMBERS})


def _not_given(*args: object, **options: object) -> None:
    raise FormulaError("A saved model holds no code. Pass your own: load(path, functions={...}).")


def _without_terms(fields: Fields, link: str) -> Fitted:
    """From a file that has only the estimate of a plain fit."""
    names, data = fields.texts("names"), fields.part("data")
    estimate = read_estimate(fields.part("estimate"), len(names))
    n, events = data.whole("n", 1, 10**308), data.whole("events", 1, 10**308)
    recipe: Any = Absent(_NO_TERMS)
    recipe.formula = fields.text("formula")
    absent: dict[str, Any] = dict.fromkeys(("x", "stop", "event", "index"), ABSENT)
    absent |= dict.fromkeys(("start", "offset", "weights", "frequencies", "strata", "cluster"))
    dropped, notes = data.whole("dropped"), data.texts("notes")
    return Fitted(
        sample=Sample(names=names, terms=recipe, n_dropped=dropped, notes=notes, **absent),
        recipe=recipe,
        source=ABSENT,
        options=Options("breslow", False, max(estimate.iterations, 1)),
        objective=ABSENT,
        estimate=estimate,
        cov=estimate.cov,
        declared=frozenset({Feature.LOADED, Feature.NO_RISK_SETS, LINK_FEATURES[link]}),
        rowless=Rowless(ABSENT, n, n, events, math.nan, math.nan),
    )
