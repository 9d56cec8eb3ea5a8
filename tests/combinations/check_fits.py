"""The estimates, the choice of θ, and saving."""

import numpy as np
import pytest

import coxjax as cj
from tests import oracle
from tests.combinations import models
from tests.combinations.case import Case, close


def estimates(case):
    fit, slow, rows = case.fit, case.slow, case.rows
    own = np.s_[: slow.p, : slow.p]
    assert fit.converged
    assert (fit.n, fit.n_events, fit.n_dropped) == (len(rows.stop), rows.event.sum(), 1)
    close(fit.coef, slow.coef)
    close(fit.frailties, slow.beta[slow.p :])
    close(fit.loglik, slow.loglik)
    close(fit.loglik_init, slow.likelihood(slow.at(slow.zero), slow.zero)[0])
    close(fit.score, slow.score[: slow.p], 1e-5)
    close(fit.information, slow.information[own])
    close(fit.model_cov, slow.inverse[own])
    close(fit.cov, slow.cov[own])
    close(fit.se2**2, slow.sampling_cov.diagonal()[: slow.p])
    close(fit.frailty_se**2, slow.cov.diagonal()[slow.p :])
    close(fit.bic, np.log(rows.event.sum()) * sum(map(slow.df, slow.terms)) - 2 * slow.loglik)
    if "frailty" in case:
        close(fit.integrated_loglik, slow.integrated_loglik())
    if slow.ties in ("efron", "breslow"):
        layout = {"start": rows.start, "strata": rows.stratum, "offset": rows.offset}
        given = slow.beta, slow.x, rows.stop, rows.event
        slower = oracle.evaluate(*given, **layout, weights=rows.weight, ties=slow.ties)
        close(slow.loglik, slower.loglik)
        close(slow.information, slower.information)


def tuning(case):
    tuned = case if "tuned" in case else Case((*case.model, "tuned"), case.table, case.folder)
    estimates(tuned)
    assert_tuned(tuned.slow)


def assert_tuned(slow):
    """Each θ meets its target for df, or solves the frailty's equation."""
    for term in set(models.TARGETS) & set(slow.model):
        assert slow.df(term) == pytest.approx(models.TARGETS[term], abs=1e-3)
    if "gaussian" in slow.model:
        squares = slow.beta**2 + slow.inverse.diagonal()
        close(slow.thetas["frailty"], squares[slow.p :].mean(), 1e-4)
    elif "frailty" in slow.model:
        theta = slow.thetas["frailty"]
        beside = [theta * 0.999, theta * 1.001] if theta > 1e-6 else [1e-3]
        top, events = slow.integrated_loglik(), slow.group_events()
        for other in beside:
            assert slow.refit(thetas={"frailty": other}).integrated_loglik(events) < top


def saving(case):
    """The loaded model gives what the fit gives, and says why it cannot give the rest."""
    fit, new, path = case.fit, case.newdata, case.folder / "model.coxjax"
    fit.save(path)
    loaded = cj.load(path)
    assert str(loaded) == str(fit)
    estimator = "efron" if "streaming" in case else "kalbfleisch-prentice"
    for result in (
        lambda model: model.cov,
        lambda model: model.tests,
        lambda model: model.predict(new, "expected"),
        lambda model: model.contrast(new, new[:1]),
        lambda model: model.concordance(new).estimate,
        lambda model: model.survfit(new).at([3, 8]).drop(columns="curve"),
        lambda model: model.survfit(new, estimator=estimator).at([3]).drop(columns="curve"),
    ):
        close(result(loaded), result(fit), 1e-10)
    for needs_rows in (loaded.residuals, loaded.jackknife):
        with pytest.raises(ValueError, match="a saved model does not hold them"):
            needs_rows()
