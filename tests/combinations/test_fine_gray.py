"""What a Fine-Gray fit gives from its columns alone, and what it must not give."""

import numpy as np
import pytest

import coxjax as cj
from tests.combinations import models
from tests.combinations.case import close


@pytest.fixture(scope="module")
def fitted():
    rows = models.table().dropna()
    rows = rows.assign(cause=np.where(rows["event"], 1 + (rows["f"] > 1), 0))
    return cj.finegray("Surv(stop, cause) ~ b + z", rows, cause=1, censored=0), rows


def test_terms_errors_and_partial_residuals(fitted):
    fit, rows = fitted
    x = rows[["b", "z"]].to_numpy()
    terms = (x - x.mean(0)) * fit.coef.to_numpy()
    close(fit.predict(kind="terms"), terms)
    close(fit.predict(se=True)["se"] ** 2, (x @ fit.cov.to_numpy() * x).sum(1))
    close(fit.residuals("partial"), terms + fit.residuals().to_numpy()[:, None])


def test_what_takes_a_competing_event_as_censoring_is_refused(fitted):
    fit, rows = fitted
    for refused in (
        fit.concordance,
        lambda: fit.concordance(rows),
        lambda: fit.predict(rows, "expected"),
        lambda: fit.predict(kind="expected", se=True),
        lambda: fit.survfit(rows[:1], estimator="kalbfleisch-prentice"),
        lambda: cj.expected_survival(rows, fit, [3]),
    ):
        with pytest.raises(ValueError, match="not available for a Fine-Gray fit"):
            refused()
