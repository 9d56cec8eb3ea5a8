"""A fit that has been through pickle, as joblib sends it, gives the same answers."""

import pickle

import pytest
from numpy.testing import assert_allclose

import coxjax as cj


def answers(fit, new):
    yield fit.residuals("dfbeta")
    yield fit.predict(kind="expected")
    yield fit.tests
    yield fit.survfit(new).at([200, 400])[["survival", "se"]]
    if "frailty" in str(fit):
        yield fit.frailty_test()


@pytest.mark.parametrize("term", ["age", "ridge(age, theta=5)", "frailty(inst, theta=0.2)"])
def test_a_copy_keeps_double_precision(lung, term):
    fit = cj.coxph(f"Surv(time, status) ~ sex + {term}", lung)
    fit.residuals("dfbeta")  # whatever this leaves cached travels too
    copy = pickle.loads(pickle.dumps(fit))
    for got, want in zip(answers(copy, lung[:2]), answers(fit, lung[:2]), strict=True):
        assert_allclose(got, want, rtol=1e-10, atol=1e-13)
