"""The cells that must be refused, set down apart from the package's own table.

Every other cell must be right.
"""

from typing import NamedTuple

EXACT = ("discrete", "marginal")
SHRINKING = ("ridge", "spline", "penalty")
PROPORTIONAL = ("drift", "process")
RATIOS = ("ratios", "profile")


class Refusal(NamedTuple):
    """A model with one of `features`, and one of `beside` if given, is refused these analyses."""

    features: tuple[str, ...]
    message: str  # a pattern
    analyses: tuple[str, ...] = ("fit",)
    beside: tuple[str, ...] = ()
    unless: str = ""

    def covers(self, model, analysis):
        has = set(model).intersection
        paired = not self.beside or has(self.beside)
        return (
            analysis in self.analyses and has(self.features) and paired and not has([self.unless])
        )


REFUSALS = [
    Refusal(
        EXACT,
        "rule cannot be combined with weights",
        beside=("weights",),
    ),
    Refusal(
        EXACT,
        "rule cannot be combined with a robust variance",
        beside=("cluster",),
        unless="naive",
    ),
    Refusal(
        ("streaming",),
        "(needs whole risk sets|needs every row) in memory|firth=True cannot be streamed",
        beside=(*EXACT, "frailty", "firth"),
    ),
    Refusal(
        ("firth",),
        "it corrects the bias of the unpenalised estimate",
        beside=(*SHRINKING, "frailty"),
    ),
    Refusal(
        ("frailty",),
        "the frailties already stand for the dependence",
        beside=("cluster",),
        unless="naive",
    ),
    Refusal(
        EXACT,
        "rule, whose likelihood is not a sum over the events",
        ("score", "schoenfeld", *PROPORTIONAL, "infinitesimal"),
    ),
    Refusal(EXACT, "A unit drawn twice ties with itself", ("bootstrap",)),
    Refusal(EXACT, "a subset of weighted rows has no probability", ("bayesian",)),
    Refusal(
        ("weights", "cluster"),
        "not valid for a fit with a robust variance",
        RATIOS,
        unless="naive",
    ),
    Refusal(
        ("weights",),
        "does not allow for sampling weights",
        ("process",),
    ),
    Refusal(
        ("cluster",),
        "simulates the events as independent",
        ("process",),
        unless="naive",
    ),
    Refusal(
        (*SHRINKING, "frailty"),
        "not available for a .* (not be|is not) chi-squared",
        RATIOS,
    ),
    Refusal(
        SHRINKING,
        "shrinkage shifts the Schoenfeld residuals",
        ("process",),
    ),
    Refusal(
        ("frailty",),
        "do not allow for estimated random effects",
        ("process",),
    ),
    Refusal(
        ("frailty",),
        "would not weigh its frailty",
        ("bayesian",),
    ),
    Refusal(
        ("firth",),
        "does not maximise the likelihood|does not return to 0|miss their part in the correction",
        ("ratios", "process", "infinitesimal"),
    ),
    Refusal(
        ("streaming",),
        "does not hold (them|its rows)",
        (
            *("martingale", "score", "schoenfeld", "product_limit", "jackknife", "infinitesimal"),
            *RATIOS,
            *PROPORTIONAL,
        ),
    ),
    Refusal(
        ("streaming",),
        "A streamed penalised fit has no bootstrap",
        ("bootstrap", "bayesian"),
        beside=SHRINKING,
    ),
]


def refusals(model, analysis):
    """Those that cover this cell."""
    return [refusal for refusal in REFUSALS if refusal.covers(model, analysis)]
