"""The cells that are refused. Every other cell must be right."""

from typing import NamedTuple

EXACT = ("discrete", "marginal")
SHRINKING = ("ridge", "spline", "penalty")
RESAMPLING = ("bootstrap", "bayesian", "jackknife", "infinitesimal")
PROPORTIONAL = ("drift", "process")
RATIOS = ("ratios", "profile")


class Refusal(NamedTuple):
    """A model with one of `features`, and one of `beside` if given, is refused these analyses."""

    features: tuple[str, ...]
    message: str  # a pattern
    why: str  # in the manual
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
        "a subset of weighted rows has no probability. Give counts as `frequencies`",
        beside=("weights",),
    ),
    Refusal(
        EXACT,
        "rule cannot be combined with a robust variance",
        "rows have no score residuals, so there is no sandwich. Pass `robust=False`",
        beside=("cluster",),
        unless="naive",
    ),
    Refusal(
        EXACT,
        "rule cannot be combined with (a penalty|firth)",
        "penalised fits are built on Efron's and Breslow's likelihoods only",
        beside=(*SHRINKING, "frailty", "firth"),
    ),
    Refusal(
        ("streaming",),
        "(needs whole risk sets|needs every row) in memory|firth=True cannot be streamed",
        "these need the rows in memory",
        beside=(*EXACT, "frailty", "firth"),
    ),
    Refusal(
        ("firth",),
        "it corrects the bias of the unpenalised estimate",
        "the correction is for the bias of the unpenalised estimate",
        beside=(*SHRINKING, "frailty"),
    ),
    Refusal(
        ("frailty",),
        "the frailties already stand for the dependence",
        "the frailties already stand for the dependence. Pass `robust=False` and bootstrap",
        beside=("cluster",),
        unless="naive",
    ),
    Refusal(
        EXACT,
        "rule, whose likelihood is not a sum over the events",
        "An exact likelihood is not a sum over the events one by one. Use Efron's rule.",
        ("score", "schoenfeld", *PROPORTIONAL, *RESAMPLING),
    ),
    Refusal(
        ("weights", "cluster"),
        "not valid for a fit with a robust variance",
        "Likelihood ratios take rows as independent and weights as counts. Use Wald tests, or "
        "pass `robust=False` if that holds.",
        RATIOS,
        unless="naive",
    ),
    Refusal(
        ("weights",),
        "does not allow for sampling weights",
        "The simulation does not allow for sampling weights. Use `ph_test`.",
        ("process",),
    ),
    Refusal(
        ("cluster",),
        "simulates the events as independent",
        "The simulation takes the events as independent. Plot `ph_test` instead.",
        ("process",),
        unless="naive",
    ),
    Refusal(
        (*SHRINKING, "frailty"),
        "not available for a .* (not be|is not) chi-squared",
        "The likelihood ratios of a shrunken fit are not chi-squared. Use `terms` or `aic`.",
        RATIOS,
    ),
    Refusal(
        SHRINKING,
        "shrinkage shifts the Schoenfeld residuals",
        "Shrinkage shifts the Schoenfeld residuals. Check the fit without the penalty.",
        PROPORTIONAL,
    ),
    Refusal(
        ("frailty",),
        "do not allow for estimated random effects",
        "The tests do not allow for estimated random effects. Make the groups strata.",
        PROPORTIONAL,
    ),
    Refusal(
        ("frailty",),
        "would not weigh its frailty",
        "A weight on a group's rows would not weigh its frailty. Use the ordinary bootstrap.",
        ("bayesian",),
    ),
    Refusal(
        ("firth",),
        "does not maximise the likelihood|does not return to 0|miss their part in the correction",
        "These rest on the plain score, which is not 0 at Firth's estimate. Use profile limits, "
        "`ph_test` and the exact jackknife.",
        ("ratios", "process", "infinitesimal"),
    ),
    Refusal(
        ("streaming",),
        "does not hold (them|its rows)",
        "A streamed fit holds no rows. Fit a sample in memory.",
        (
            *("martingale", "score", "schoenfeld", "product_limit", "jackknife", "infinitesimal"),
            *RATIOS,
            *PROPORTIONAL,
        ),
    ),
    Refusal(
        ("streaming",),
        "A streamed penalised fit has no bootstrap",
        "each replicate would need a penalised fit from the files",
        ("bootstrap", "bayesian"),
        beside=SHRINKING,
    ),
]


def refusals(model, analysis):
    """Those that cover this cell."""
    return [refusal for refusal in REFUSALS if refusal.covers(model, analysis)]
