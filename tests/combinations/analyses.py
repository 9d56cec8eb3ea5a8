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
    "fit": Analysis(check_fits.estimates),
    "tuning": Analysis(check_fits.tuning, tuple(THETAS)),
    "martingale": Analysis(check_residuals.martingale),
    "score": Analysis(check_residuals.score),
    "schoenfeld": Analysis(check_residuals.schoenfeld),
    "predictions": Analysis(check_curves.predictions),
    "survival": Analysis(check_curves.survival),
    "product_limit": Analysis(check_curves.product_limit),
    "wald": Analysis(check_tests.wald),
    "ratios": Analysis(check_tests.ratios),
    "profile": Analysis(check_tests.profile),
    "drift": Analysis(check_tests.drift),
    "process": Analysis(check_tests.process),
    "frailty": Analysis(check_tests.frailty, ("frailty",)),
    "concordance": Analysis(check_tests.concordance),
    "bootstrap": Analysis(check_resampling.bootstrap),
    "bayesian": Analysis(check_resampling.bayesian),
    "jackknife": Analysis(check_resampling.jackknife),
    "infinitesimal": Analysis(check_resampling.infinitesimal),
    "saving": Analysis(check_fits.saving),
}
