"""Write the tables of docs/combinations.md from the table of refusals.

Run `python -m tools.write_combinations` after changing it. A test fails if the page is stale.
"""

import re
from pathlib import Path

import coxjax as cj
from coxjax._fitted.capabilities import REFUSALS, Can, reason_against
from coxjax._fitted.capabilities import Feature as F

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"

# Each column's class of result, and the features of a typical fit.
MODELS = {
    "exact ties": (cj.CoxFit, {F.EXACT, F.EXACT_RULE, F.SHARED_RISK_SETS}),
    "`tt()`": (cj.CoxFit, {F.TIME_TERMS}),
    "matched sets": (cj.CoxFit, {F.MATCHED}),
    "Fine-Gray": (cj.FineGrayFit, {F.FINE_GRAY}),
    "multi-state": (cj.MultiStateFit, {F.MULTI_STATE}),
    "grouped": (cj.GroupedFit, {F.NO_RISK_SETS, F.CLOGLOG}),
}
OPTIONS = {
    "weights": (cj.CoxFit, {F.WEIGHTS, F.ROBUST}),
    "clusters": (cj.CoxFit, {F.CLUSTERS, F.ROBUST}),
    "penalties": (cj.CoxFit, {F.PENALTY, F.SHRUNK}),
    "frailty": (cj.CoxFit, {F.FRAILTY}),
    "Firth": (cj.CoxFit, {F.FIRTH}),
    "streaming": (cj.CoxFit, {F.STREAMED}),
    "loaded": (cj.CoxFit, {F.LOADED}),
}
# Each row's method. The functions that have none take a `CoxFit`.
ROWS = {
    Can.RISK_SCORES: "predict",
    Can.EXPECTED_EVENTS: "residuals",
    Can.SCORES: "residuals",
    Can.SCHOENFELD: "residuals",
    Can.NEW_EXPECTED: "survfit",
    Can.EXPECTED_ERRORS: "survfit",
    Can.CURVES: "survfit",
    Can.CONDITIONAL_CURVES: "survfit",
    Can.PATH_CURVES: "survfit",
    Can.PRODUCT_LIMIT: "survfit",
    Can.SURVIVAL: None,
    Can.GLOBAL_SCORE: "tests",
    Can.LIKELIHOOD_RATIOS: None,
    Can.PROFILE: "confint",
    Can.SELECTION: None,
    Can.CRITERIA: None,
    Can.PH_TEST: "ph_test",
    Can.SCORE_PROCESS: "score_process",
    Can.COX_SNELL_PLOT: "plot_cox_snell",
    Can.CONCORDANCE: "concordance",
    Can.BOOTSTRAP: "bootstrap",
    Can.BAYESIAN_BOOTSTRAP: "bootstrap",
    Can.JACKKNIFE: "jackknife",
    Can.INFINITESIMAL: "jackknife",
}
# What an analysis asks for first.
FIRST = {Can.EXPECTED_ERRORS: Can.NEW_EXPECTED, Can.CRITERIA: Can.SELECTION}


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def worded(reason: str) -> str:
    """A message, for any exact rule."""
    return reason.replace("ties='{ties}'", "An exact rule").replace("{ties}", "exact")


def grid(columns: dict[str, tuple[type, set[F]]], reasons: list[str]) -> str:
    """A cell for each analysis and column. Appends each new reason to `reasons`."""

    def cell(capability: Can, cls: type, features: set[F]) -> str:
        method = ROWS[capability]
        if not (hasattr(cls, method) if method else issubclass(cls, cj.CoxFit)):
            return "–"
        asked = FIRST.get(capability, capability), capability
        found = (reason_against(each, features, "{ties}") for each in asked)
        if (reason := next(filter(None, found), None)) is None:
            return "yes"
        if reason not in reasons:
            reasons.append(reason)
        return f"no ({reasons.index(reason) + 1})"

    rows = [[can.value, *(cell(can, *column) for column in columns.values())] for can in ROWS]
    return table(["analysis", *columns], rows)


def pairs() -> str:
    rows = [
        [
            *(", ".join(x.value for x in kind if x in own) for kind, own in parts),
            worded(row.reason),
        ]
        for row in REFUSALS
        if row.beside and (parts := [(F, row.features), (F, row.beside), (Can, row.do)])
    ]
    return table(["any of", "with any of", "refuses", "why"], rows)


def render() -> str:
    """The page, with what lies between each pair of markers written afresh."""
    reasons: list[str] = []
    parts = {"models": grid(MODELS, reasons), "options": grid(OPTIONS, reasons), "pairs": pairs()}
    parts["reasons"] = "\n".join(f"{k}. {worded(text)}" for k, text in enumerate(reasons, 1))
    between = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.DOTALL)
    text = PAGE.read_text("utf-8")
    return between.sub(lambda m: f"<!-- {m[1]} -->\n\n{parts[m[1]]}\n\n<!-- end -->", text)


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
