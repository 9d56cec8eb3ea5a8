"""What a fit can do: the one table of refusals, and the words in which a fit is described.

An analysis never asks what kind of fit it has. It names what it needs:

    fitted.require(Can.CONCORDANCE)   # a ValueError with the table's reason, unless it can
    if fitted.can(Can.ROWS): ...      # where it has another way, or can leave something out
    fitted.sums(Can.SCHOENFELD)       # `require`, and then the running sums over the rows
    fitted.passes.baseline(...)       # sums that a fit gives with or without its rows
    fitted.words.ratio                # "hazard ratio", "odds ratio", ...

A fit can do whatever no row of `REFUSALS` denies it. To lift a refusal, take the capability out
of its row, add an independent check, and run `python -m tools.write_combinations`.
"""

from collections.abc import Mapping, Set
from enum import Enum
from typing import Any, NamedTuple

from coxjax._design.sample import Sample
from coxjax._engine.likelihood import Family


class Feature(Enum):
    """What sets a fit apart from a plain Cox fit in memory. The values are the manual's names."""

    EXACT = "exact ties"  # there are tied events, and they follow an exact rule
    EXACT_RULE = "an exact rule"  # it was asked for, whether or not any events are tied
    TIME_TERMS = "`tt()`"
    FINE_GRAY = "Fine-Gray"
    MATCHED = "matched sets"
    MULTI_STATE = "multi-state"
    COUNTED_SUBJECTS = "frequencies with `id`"  # a subject's rows stand for several subjects
    NO_RISK_SETS = "grouped"  # or any other family that is not a partial likelihood
    CLOGLOG = "the cloglog link"
    LOGIT = "the logit link"
    WEIGHTS = "weights"
    ROBUST = "a robust variance"
    CLUSTERS = "clusters"  # that the variance allows for
    PENALTY = "penalties"
    SHRUNK = "shrinkage"  # a penalty that is not fixed at 0
    FRAILTY = "frailty"
    FIRTH = "Firth"
    STREAMED = "streaming"
    LOADED = "loaded"
    SAVED_BARE = "`curves=False`"
    MIXED = '`precision="mixed"`'
    DEVICES = "several devices"
    SHARED_RISK_SETS = "units that share risk sets"  # of a resampling: they are not whole strata


class Can(Enum):
    """What may be asked of a fit. The values are the manual's names."""

    FIT = "the fit"
    ROWS = "anything by fitted row"
    RISK_SCORES = "`predict`, `contrast`"
    EXPECTED_EVENTS = "martingale, deviance, Cox-Snell, partial residuals"
    SCORES = "score residuals, dfbeta"
    SCHOENFELD = "Schoenfeld residuals"
    NEW_EXPECTED = "expected events of new rows"
    EXPECTED_ERRORS = "errors of expected events"
    CURVES = "`survfit`, `predict_survival`, baseline"
    SURVIVAL = "calibration, expected survival"
    CONDITIONAL_CURVES = "curves with `given`"
    PATH_CURVES = "curves with `id`"
    PRODUCT_LIMIT = "Kalbfleisch-Prentice curves"
    GLOBAL_SCORE = "the global score test"
    LIKELIHOOD_RATIOS = "`anova`, `drop1`"
    PROFILE = "profile limits"
    SELECTION = "`stepwise`, `best_subsets`"
    CRITERIA = "`stepwise` by AIC or BIC"
    PH_TEST = "`ph_test`"
    SCORE_PROCESS = "`score_process`"
    COX_SNELL_PLOT = "the Cox-Snell plot"
    CONCORDANCE = "`concordance`"
    BOOTSTRAP = "bootstrap"
    BAYESIAN_BOOTSTRAP = "Bayesian bootstrap"
    JACKKNIFE = "jackknife"
    INFINITESIMAL = "infinitesimal jackknife"


class Refusal(NamedTuple):
    """A fit with any of `features`, and with any of `beside` if there are some, cannot `do`."""

    features: Set[Feature]
    do: Set[Can]
    reason: str  # with the remedy. `{ties}` stands for the fit's rule
    beside: Set[Feature] = frozenset()


NOT_STREAMED = (
    "This needs the fitted rows, and a fit streamed from files does not hold them. Pass new data "
    "where that is allowed, or fit a table in memory: all the rows, or a sample of them."
)
NOT_SAVED = (
    "This needs the fitted rows, and a saved model does not hold them. Pass new data where that "
    "is allowed, or fit the model to the data again."
)
NO_CURVES = (
    "This needs the baseline hazard, and the model was saved with curves=False. Save the "
    "original fit again without that option."
)
_NO_MAXIMUM = (
    "Likelihood-ratio tables are not available for a penalised fit: it does not maximise the "
    "likelihood, so the ratios would not be chi-squared."
)

F = Feature
LINK_FEATURES = {"cloglog": F.CLOGLOG, "logit": F.LOGIT}
_NEED_DOUBLE = {
    F.FIRTH: "firth=True",
    F.FRAILTY: "frailty()",
    F.TIME_TERMS: "tt() terms",
    F.EXACT: "tied events under the {ties} rule",
    F.STREAMED: "scan_parquet()",
}
_CHECKS = {Can.PH_TEST, Can.SCORE_PROCESS}
_ONE_HAZARD = {Can.SURVIVAL, Can.PRODUCT_LIMIT}
_CURVES = {Can.CURVES, Can.CONDITIONAL_CURVES, Can.PATH_CURVES, *_ONE_HAZARD}
_RISK_SETS = {Can.EXPECTED_EVENTS, Can.SCHOENFELD, Can.COX_SNELL_PLOT, *_CHECKS}
_RATIOS = {Can.LIKELIHOOD_RATIOS, Can.PROFILE}
_BOOTSTRAPS = {Can.BOOTSTRAP, Can.BAYESIAN_BOOTSTRAP}
_BY_ROW = {Can.ROWS, Can.SCORES, Can.SELECTION, Can.JACKKNIFE, Can.INFINITESIMAL}
_BY_ROW |= _RISK_SETS | _RATIOS

# The first row that applies gives the reason.
REFUSALS = (
    # At the fit.
    Refusal(
        {F.STREAMED},
        {Can.FIT},
        "ties='{ties}' needs whole risk sets in memory, so it cannot be streamed. Use 'efron' or "
        "'breslow', or fit a table in memory.",
        beside={F.EXACT_RULE},
    ),
    Refusal(
        {F.STREAMED},
        {Can.FIT},
        "firth=True cannot be streamed, as it needs every row's leverage. Put the sparse column in "
        "a ridge(), or fit a table in memory.",
        beside={F.FIRTH},
    ),
    Refusal(
        {F.STREAMED},
        {Can.FIT},
        "A tt() or frailty() term needs every row in memory, so it cannot be fitted to a scan of "
        "files. Use (start, stop] rows for the one, and strata() or cluster() for the other, or "
        "load the data.",
        beside={F.TIME_TERMS, F.FRAILTY},
    ),
    Refusal(
        {F.STREAMED},
        {Can.FIT},
        "A fit with scan_parquet() runs on one device, which takes the rows a block at a time. "
        "Pass one of them as device.",
        beside={F.DEVICES},
    ),
    *(
        Refusal(
            {F.MIXED},
            {Can.FIT},
            f"precision='mixed' is not available with {what}, whose answer would then depend on "
            "float32's rounding. Leave it out.",
            beside={feature},
        )
        for feature, what in _NEED_DOUBLE.items()
    ),
    Refusal(
        {F.EXACT},
        {Can.FIT},
        "With tied events, the {ties} rule cannot be combined with weights: a subset of weighted "
        "rows has no probability. Give counts as frequencies, or use ties='efron'.",
        beside={F.WEIGHTS},
    ),
    Refusal(
        {F.EXACT},
        {Can.FIT},
        "With tied events, the {ties} rule cannot be combined with a robust variance: rows have no "
        "score residuals under it. Pass robust=False and use jackknife(), or use ties='efron'.",
        beside={F.ROBUST},
    ),
    Refusal(
        {F.FIRTH},
        {Can.FIT},
        "firth=True cannot be combined with ridge(), pspline(), frailty() or penalty=: it corrects "
        "the bias of the unpenalised estimate. To keep a coefficient finite beside other "
        "penalties, put its column in a ridge().",
        beside={F.PENALTY, F.FRAILTY},
    ),
    Refusal(
        {F.FRAILTY},
        {Can.FIT},
        "A model with frailty() has no robust variance: the frailties already stand for the "
        "dependence within groups. Leave out robust and the cluster, or pass robust=False and use "
        "bootstrap(), which resamples the clusters.",
        beside={F.ROBUST},
    ),
    Refusal(
        {F.MATCHED},
        {Can.FIT},
        "Matched sets have no time, so clogit takes no tt() terms.",
        beside={F.TIME_TERMS},
    ),
    # Functions of time.
    Refusal(
        {F.TIME_TERMS},
        {Can.RISK_SCORES, Can.NEW_EXPECTED, Can.CONCORDANCE, *_CURVES, *_RISK_SETS},
        "This is not available for a model with tt() terms, in which a row has no single risk "
        "score: it changes with time. Split the rows into (start, stop] intervals, give the "
        "covariate a value in each, and fit that model instead.",
    ),
    # Fine and Gray's model.
    Refusal(
        {F.FINE_GRAY},
        {Can.CONDITIONAL_CURVES},
        "A Fine-Gray fit cannot condition on being free of events at a time: it does not model "
        "the competing ones. Leave out given, or refit to those still at risk then.",
    ),
    Refusal(
        {F.FINE_GRAY},
        {Can.PATH_CURVES},
        "A Fine-Gray fit has no curves along a path: covariates are not observed after a "
        "competing event. Leave out id.",
    ),
    Refusal(
        {F.FINE_GRAY},
        {
            Can.NEW_EXPECTED,
            Can.CONCORDANCE,
            Can.COX_SNELL_PLOT,
            Can.SELECTION,
            Can.SCORE_PROCESS,
            *_ONE_HAZARD,
        },
        "This is not available for a Fine-Gray fit, whose risk sets keep the subjects who had a "
        "competing event, with weights that change over time. Use its Wald tests, residuals and "
        "cumulative_incidence(), or fit the cause-specific hazard with coxph.",
    ),
    Refusal(
        {F.FINE_GRAY},
        {Can.BAYESIAN_BOOTSTRAP},
        "A Fine-Gray fit has no Bayesian bootstrap: its censoring curve ignores weights, so the "
        "replicates would miss that curve's uncertainty. Use kind='ordinary'.",
    ),
    # Several states.
    Refusal(
        {F.MULTI_STATE},
        {*_BOOTSTRAPS, Can.JACKKNIFE, Can.INFINITESIMAL},
        "Resampling would take all the copies of a subject as one unit. Repeat the rows, and give "
        "each copy an id of its own.",
        beside={F.COUNTED_SUBJECTS},
    ),
    # Matched sets.
    Refusal(
        {F.MATCHED},
        _CURVES,
        "A conditional logistic regression has no baseline and no survival curves: matching "
        "fixed the number of cases in each set. Use predict or contrast for odds ratios.",
    ),
    Refusal(
        {F.MATCHED},
        {Can.COX_SNELL_PLOT},
        "Matched sets have no follow-up times, which the Cox-Snell plot and the overview need. "
        "Use plot_martingale, plot_deviance or plot_dfbeta.",
    ),
    # Other likelihoods.
    Refusal(
        {F.NO_RISK_SETS},
        {Can.NEW_EXPECTED, *_CURVES, *_RISK_SETS},
        "This is not available for a likelihood without risk sets: it compares each event with "
        "those at risk at its time. Fit the exact times with coxph.",
    ),
    Refusal(
        {F.EXACT},
        {Can.SCORES, Can.SCHOENFELD, Can.INFINITESIMAL, *_CHECKS},
        "This is not available when tied events follow the {ties} rule, whose likelihood is not a "
        "sum over the events one by one. Refit with ties='efron'.",
    ),
    Refusal(
        {F.EXACT},
        {Can.BAYESIAN_BOOTSTRAP},
        "The {ties} rule has no Bayesian bootstrap: a subset of weighted rows has no probability. "
        "Use the jackknife, or ties='efron'.",
    ),
    Refusal(
        {F.EXACT_RULE},
        {Can.BOOTSTRAP},
        "A unit drawn twice ties with itself, and replicates cannot follow the {ties} rule. Use "
        "the jackknife, or ties='efron', which is the same fit if no events are tied.",
        beside={F.SHARED_RISK_SETS},
    ),
    # Penalties.
    Refusal(
        {F.FRAILTY},
        {Can.LIKELIHOOD_RATIOS},
        f"{_NO_MAXIMUM} Use the Wald tests in its `terms`, and frailty_test().",
    ),
    Refusal(
        {F.PENALTY},
        {Can.LIKELIHOOD_RATIOS},
        f"{_NO_MAXIMUM} Use the Wald tests in its `terms`, or compare fits by `aic`.",
    ),
    Refusal(
        {F.FIRTH},
        {Can.LIKELIHOOD_RATIOS},
        f'{_NO_MAXIMUM} Use its `tests` and confint(method="profile"), or refit without firth.',
    ),
    Refusal(
        {F.PENALTY, F.FRAILTY},
        {Can.PROFILE},
        "Profile limits are not available for a fit with a penalty or a frailty, whose likelihood "
        'ratio is not chi-squared. Use method="wald", or bootstrap().',
    ),
    Refusal(
        {F.PENALTY, F.FRAILTY, F.FIRTH},
        {Can.SELECTION},
        "Terms cannot be selected from a penalised, frailty or Firth fit: the tests and criteria "
        "assume an unpenalised likelihood. Select from a plain fit, with ns() for a spline and "
        "strata() for a frailty, or use coxnet.",
    ),
    Refusal(
        {F.FRAILTY},
        {Can.BAYESIAN_BOOTSTRAP},
        "A frailty fit has no Bayesian bootstrap: a weight on a group's rows would not weigh its "
        "frailty. Use kind='ordinary'.",
    ),
    Refusal(
        {F.FIRTH},
        {Can.INFINITESIMAL},
        "A Firth fit has no infinitesimal jackknife: the rows' scores miss their part in the "
        "correction. Use kind='exact', with groups=100 if the units are many.",
    ),
    Refusal(
        {F.PENALTY, F.FRAILTY},
        {Can.GLOBAL_SCORE},
        "The score of a penalised fit is not chi-squared. Use the Wald tests in its `terms`.",
    ),
    Refusal(
        {F.FRAILTY},
        {Can.SCORE_PROCESS},
        "The supremum test cannot check a fit with a frailty, because its simulations do not "
        "allow for estimated random effects. Use ph_test, or refit with the groups as strata.",
    ),
    Refusal(
        {F.SHRUNK},
        {Can.SCORE_PROCESS},
        "The supremum test cannot check a penalised fit, because shrinkage shifts the Schoenfeld "
        "residuals. Use ph_test, or refit without the penalty, with ns() for a pspline().",
    ),
    Refusal(
        {F.FIRTH},
        {Can.SCORE_PROCESS},
        "The score process of a fit with Firth's correction does not return to 0, as the "
        "supremum test assumes. Use ph_test, or refit without firth.",
    ),
    Refusal(
        {F.FRAILTY},
        {Can.EXPECTED_ERRORS},
        "The expected events of a frailty fit have no standard error here, as Tsiatis's formula "
        "takes the effects as known. Use the cumulative hazard of survfit(newdata), which has one.",
    ),
    # Weights and clusters.
    Refusal(
        {F.ROBUST},
        {Can.CRITERIA},
        "Selection by AIC or BIC compares likelihoods, which take the rows as independent and "
        "weights as counts, but the fit has a robust variance. Use by='p', whose tests are robust.",
    ),
    Refusal(
        {F.ROBUST},
        _RATIOS,
        "Likelihood-ratio tests and profile limits take the rows as independent and the weights as "
        "counts, so they are not valid for a fit with a robust variance. Use wald_test(), Wald "
        "limits or bootstrap(), or refit with robust=False if those assumptions hold.",
    ),
    Refusal(
        {F.CLUSTERS},
        {Can.SCORE_PROCESS},
        "The supremum test simulates the events as independent, which this clustered fit says "
        "they are not. Use ph_test, which allows for the clusters.",
    ),
    Refusal(
        {F.WEIGHTS},
        {Can.SCORE_PROCESS},
        "The supremum test does not allow for sampling weights. If the weights count identical "
        "rows, give them as frequencies.",
    ),
    # Fits without their rows.
    Refusal(
        {F.STREAMED},
        {Can.PRODUCT_LIMIT},
        "estimator='kalbfleisch-prentice' needs the risk of every event, and this fit does not "
        "hold its rows. Use 'efron' or 'breslow', or fit to a data frame.",
    ),
    Refusal(
        {F.STREAMED},
        _BOOTSTRAPS,
        "A streamed penalised fit has no bootstrap, which would read the files for every trial of "
        "theta in every replicate. Use ns() in place of pspline(), or fit to a data frame.",
        beside={F.PENALTY},
    ),
    Refusal({F.SAVED_BARE}, {Can.NEW_EXPECTED, *_CURVES}, NO_CURVES),
    Refusal(
        {F.LOADED},
        _BY_ROW | _BOOTSTRAPS,
        NOT_SAVED,
    ),
    Refusal(
        {F.STREAMED},
        _BY_ROW,
        NOT_STREAMED,
    ),
)


def reason_against(capability: Can, features: Set[Feature], ties: str = "") -> str | None:
    """Why a fit with these features cannot do this, if it cannot."""
    for row in REFUSALS:
        paired = not row.beside or row.beside & features
        if capability in row.do and row.features & features and paired:
            return row.reason.replace("{ties}", ties)
    return None


def require(capability: Can, features: Set[Feature], ties: str = "") -> None:
    """Raise any `reason_against` it."""
    if reason := reason_against(capability, features, ties):
        raise ValueError(reason)


def family_features(family: Family) -> frozenset[Feature]:
    """What follows from a family's own attributes."""
    if family.event_sums:
        return frozenset()
    return frozenset({F.EXACT if family.risk_sets else F.NO_RISK_SETS})


def sample_features(sample: Sample, robust: bool = False) -> frozenset[Feature]:
    """What follows from the terms, the outcome and the variance. It reads no row."""
    tunings = [quadratic.tuning for quadratic in sample.quadratics]
    has = {
        F.TIME_TERMS: bool(sample.varying),
        F.FINE_GRAY: sample.competing is not None,
        F.WEIGHTS: sample.weights is not None,
        F.ROBUST: robust,
        F.CLUSTERS: robust and sample.cluster is not None,
        F.PENALTY: bool(tunings),
        F.SHRUNK: any(tuning.value != 0 or tuning.method != "fixed" for tuning in tunings),
        F.FRAILTY: bool(sample.frailties),
    }
    return present(has)


def present(has: Mapping[Feature, object]) -> frozenset[Feature]:
    """The features whose values are true."""
    return frozenset(feature for feature, value in has.items() if value)


class Words(NamedTuple):
    """How printouts, plots and saved files speak of a fit."""

    title: str = "Cox proportional hazards model"
    ratio: str = "hazard ratio"  # exp(coef)
    initials: str = "HR"
    events: str = "events"
    strata: str = "Strata"
    likelihood: str = "partial"
    curves: str = "Survival from a Cox model"
    curve_notes: tuple[str, ...] = ()
    penalty: str = "the penalty"
    penalty_lines: tuple[str, ...] = ()  # on one that the formula does not show
    loglik: str = "Log partial likelihood"
    ratio_test: str = "Likelihood ratio"
    score_test: str = "Score (log-rank)"
    cure: str = "firth=True"  # for an infinite coefficient
    sets_are_units: bool = False  # the strata were sampled whole
    subdistribution: bool = False  # a curve is 1 minus an incidence, and not a survival


_WORDS: dict[Feature, dict[str, Any]] = {
    F.FINE_GRAY: {
        "title": "Fine-Gray model of the subdistribution hazard",
        "ratio": "subhazard ratio",
        "initials": "SHR",
        "likelihood": "subdistribution",
        "curves": "1 − cumulative incidence from a Fine-Gray model",
        "curve_notes": (
            "The counts are of rows under observation: a competing event is in n_censor.",
        ),
        "subdistribution": True,
    },
    F.MATCHED: {
        "title": "Conditional logistic regression",
        "ratio": "odds ratio",
        "initials": "OR",
        "events": "cases",
        "strata": "Matched sets",
        "likelihood": "conditional",
        "sets_are_units": True,
    },
    F.NO_RISK_SETS: {"loglik": "Log likelihood", "score_test": "Score"},
    F.CLOGLOG: {
        "title": "Grouped proportional hazards model (complementary log-log link)",
        "likelihood": "cloglog",
    },
    F.LOGIT: {
        "title": "Discrete-time logistic model (logit link)",
        "ratio": "odds ratio",
        "initials": "OR",
        "likelihood": "logit",
    },
    F.FIRTH: {
        "penalty": "Firth's correction",
        "penalty_lines": ("Penalty: Firth's, half the log determinant of the information",),
        "ratio_test": "Penalised likelihood ratio",
    },
    F.MULTI_STATE: {"cure": "firth=True, shared= or only= on the sparse transition"},
}


def words_for(features: Set[Feature]) -> Words:
    """Those of a Cox fit, but for what its features change."""
    changes = (words for feature, words in _WORDS.items() if feature in features)
    return Words(**{name: word for words in changes for name, word in words.items()})
