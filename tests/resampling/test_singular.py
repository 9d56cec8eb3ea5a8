import numpy as np
import pytest

import coxjax as cj


def test_a_coefficient_that_rests_on_one_cluster_gets_no_error_or_limits(lung):
    data = lung.dropna(subset="inst").assign(first=lambda d: (d["inst"] == 1) * 1)
    fit = cj.coxph("Surv(time, status) ~ age:first + strata(inst)", data)
    with pytest.warns(cj.ConvergenceWarning, match="singular.*age:first"):
        jackknife = fit.jackknife("inst", kind="infinitesimal")
    assert np.isnan(jackknife.summary()[["se", "p", "lower", "upper"]].to_numpy()).all()


def test_too_few_clusters_warn(lung):
    with pytest.warns(cj.ConvergenceWarning, match="singular"):
        cj.coxph("Surv(time, status) ~ age + ph.ecog", lung).jackknife("sex", kind="infinitesimal")
