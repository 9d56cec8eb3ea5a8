"""What a fit passes on to the measures of accuracy and to the plots."""

import pytest

from tests.knobs import set_limits


def test_a_small_fit_prints_its_concordance(lung_fit, monkeypatch):
    assert "Concordance: 0.6371 (se 0.02507)" in str(lung_fit)  # as R's concordance(fit)
    set_limits(monkeypatch, headline_rows=226)
    assert "Concordance" not in str(lung_fit)


def test_concordance_takes_new_rows_and_options(lung_fit, lung):
    own, new = (lung_fit.concordance(rows, method="uno", tau=365) for rows in (None, lung))
    assert (new.method, new.estimate) == ("uno", pytest.approx(own.estimate))


def test_plots_draw_on_the_axes_given(lung_fit):
    left, right = pytest.importorskip("matplotlib.figure").Figure().subplots(1, 2)
    assert lung_fit.plot_forest(left, names=["sex"]) is left
    assert [label.get_text() for label in left.get_yticklabels()] == ["sex"]
    assert lung_fit.plot_survival("sex", right, labels=["men", "women"]) is right
    assert {"men", "women"} <= {line.get_label() for line in right.lines}
