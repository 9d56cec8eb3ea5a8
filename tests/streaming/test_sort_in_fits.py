"""Fits whose sort spills to scratch files."""

import os

import numpy as np
import pytest

import coxjax as cj
from tests.knobs import set_limits

FORMULA = "Surv(start, stop, event) ~ age + transplant + strata(surgery)"


@pytest.fixture
def files(tmp_path, monkeypatch):
    set_limits(monkeypatch, run_bytes=4000, batch_bytes=900, page_bytes=500)
    cj.datasets.load("heart").to_parquet(tmp_path / "heart.parquet")
    (tmp_path / "scratch").mkdir()
    yield cj.scan_parquet(tmp_path / "heart.parquet", scratch=tmp_path / "scratch")
    assert not list((tmp_path / "scratch").iterdir())


def test_the_fit_is_that_in_memory(files):
    fit, expected = (cj.coxph(FORMULA, data) for data in (files, cj.datasets.load("heart")))
    np.testing.assert_allclose(fit.coef, expected.coef, rtol=1e-9)
    np.testing.assert_allclose(fit.cov, expected.cov, rtol=1e-9)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_no_room_for_a_run(files):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=r"no room .*scratch="):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            cj.coxph(FORMULA, files)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
