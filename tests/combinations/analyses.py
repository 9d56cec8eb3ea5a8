"""What can be asked of a fit, and the check of each answer."""

from collections.abc import Callable
from typing import NamedTuple

import coxjax as cj
from tests.combinations import (
    check_curves,
    check_fits,
    check_resampling,
    check_residuals,
    check_tests,
)
from tests.combinations.models import THETAS


class Analysis(NamedTuple):
    label: str  # in the manual
    check: Callable
    only: tuple[str, ...] = ()  # it has a meaning only with one of these features

    def applies(self, model):
        return not self.only or bool(set(self.only) & set(model))


def _residuals(*kinds):
    return [lambda fit, kind=kind: fit.residuals(kind) for kind in kinds]


# A refused check stops at its first call. These are its others, which must be refused too.
LATER_CALLS = {
    "martingale": _residuals("deviance", "cox_snell", "partial"),
    "score": [*_residuals("dfbeta", "dfbetas"), lambda fit: fit.residuals("score", "id")],
    "schoenfeld": _residuals("scaled_schoenfeld"),
    "ratios": [cj.drop1],
    "drift": [lambda fit: fit.ph_test(method="average")],
}

ANALYSES = {
    "fit": Analysis("coefficients, covariance, likelihood", check_fits.estimates),
    "tuning": Analysis("choosing θ", check_fits.tuning, tuple(THETAS)),
    "martingale": Analysis(
        "martingale, deviance, Cox-Snell, partial residuals", check_residuals.martingale
    ),
    "score": Analysis("score residuals, dfbeta", check_residuals.score),
    "schoenfeld": Analysis("Schoenfeld residuals", check_residuals.schoenfeld),
    "predictions": Analysis("`predict`, `contrast`", check_curves.predictions),
    "survival": Analysis("`survfit`, `predict_survival`, baseline", check_curves.survival),
    "product_limit": Analysis("Kalbfleisch-Prentice curves", check_curves.product_limit),
    "wald": Analysis("`tests`, `terms`, Wald tests and limits", check_tests.wald),
    "ratios": Analysis("`anova`, `drop1`", check_tests.ratios),
    "profile": Analysis("profile limits", check_tests.profile),
    "drift": Analysis("`ph_test`", check_tests.drift),
    "process": Analysis("`score_process`", check_tests.process),
    "frailty": Analysis("`frailty_test`", check_tests.frailty, ("frailty",)),
    "concordance": Analysis("`concordance`", check_tests.concordance),
    "bootstrap": Analysis("bootstrap", check_resampling.bootstrap),
    "bayesian": Analysis("Bayesian bootstrap", check_resampling.bayesian),
    "jackknife": Analysis("jackknife", check_resampling.jackknife),
    "infinitesimal": Analysis("infinitesimal jackknife", check_resampling.infinitesimal),
    "saving": Analysis("`save`, `load`", check_fits.saving),
}
