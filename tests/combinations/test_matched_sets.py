"""Conditional logistic regression with each penalty, against the slow discrete likelihood."""

import numpy as np
import pytest

import coxjax as cj
from tests.combinations import models, slow
from tests.combinations.case import close


@pytest.fixture(scope="module")
def table():
    """Sixteen sets of about four, most with several cases. The frailty's groups cut across them."""
    rows = models.table(n=64).dropna()
    return rows.assign(stop=1, event=rows["stop"] < 10, s=rows["id"], g=rows["f"] + rows["a"] > 1)


@pytest.mark.parametrize("feature", ["offset", "ridge", "spline", "penalty", "firth", "frailty"])
def test_fits_replicates_and_files(table, feature, tmp_path):
    model = ("discrete", "strata", feature)
    options = {"penalty": {"penalty": models.penalty}, "firth": {"firth": True}}.get(feature, {})
    fit = cj.clogit("event ~" + models.formula(model).split("~")[1], table, **options)
    rows = slow.coded(model, table, table)
    want = slow.Slow(model, rows, models.THETAS, table[["b", "c"]].var().to_numpy())
    close(fit.coef, want.coef)
    close(fit.cov, want.cov[: want.p, : want.p])
    close(fit.loglik, want.loglik)

    # A set drawn twice is two sets.
    sets, counts = np.unique(rows.cluster, return_inverse=True)[1], np.resize([1, 2, 0, 1], 16)
    taken, copy = np.nonzero(np.arange(2) < counts[sets, None])
    drawn = rows.take(taken)._replace(stratum=2 * sets[taken] + copy)
    replicates = fit.bootstrap(counts=[counts, np.ones(16)], cluster="s")
    close(replicates.coefs, [want.refit(drawn).coef, want.coef], 1e-5)
    if feature == "offset":
        close(fit.jackknife().coefs.iloc[3], want.refit(rows.take(sets != 3)).coef, 1e-5)
        assert "odds ratio" in str(replicates)
        with pytest.raises(ValueError, match="A unit drawn twice ties with itself"):
            fit.bootstrap(2, cluster="g")

    fit.save(tmp_path / "sets.coxjax")
    loaded = cj.load(tmp_path / "sets.coxjax")
    assert str(loaded) == str(fit) and "Matched sets: 16" in str(fit)
    close(loaded.contrast(table[:3], table[:1]), fit.contrast(table[:3], table[:1]), 1e-10)
    for either in (fit, loaded):
        with pytest.raises(ValueError, match="no baseline"):
            either.baseline_hazard()
