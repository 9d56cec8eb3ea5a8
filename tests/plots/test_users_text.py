"""Names and levels that look like markup stay text, in every plot and every HTML printout."""

import io
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import coxjax as cj

# Read as mathematics, this would fail to draw; read as HTML, it would open a tag.
MARK = "=<q>$^^$'\""
TIME, X, GROUP = (MARK + end for end in "txg")
LEVELS = [MARK + end for end in "ab"]
LEFT = f"Surv(`{TIME}`, status) ~ "
STATES = f"Surv(`{TIME}`, state) ~ "


@pytest.fixture(scope="module")
def results():
    data = cj.datasets.load("lung").rename(columns={"time": TIME, "age": X})
    data[GROUP] = np.array(LEVELS)[data["sex"] - 1]
    data["state"] = np.where(data["status"] == 1, "censor", np.resize(LEVELS, len(data)))
    data.index = [f"{MARK}{i}" for i in range(len(data))]
    both = f"`{X}` + `{GROUP}`"
    fit = cj.coxph(LEFT + both, data)
    return {
        "fit": fit,
        "ph": fit.ph_test(),
        "process": fit.score_process(20, seed=0),
        "predicted": fit.survfit(data.head(2)),
        "anova": cj.anova(fit),
        "curves": cj.survfit(f"{LEFT}`{GROUP}`", data),
        "logrank": cj.logrank(f"{LEFT}`{GROUP}`", data),
        "states": cj.state_probabilities(f"{STATES}`{GROUP}`", data),
        "path": cj.coxnet(LEFT + both, data, lambdas=[0.1, 0.01]),
    }


PLOTS = {
    "forest": lambda r: r["fit"].plot_forest(),
    "effect": lambda r: r["fit"].plot_effect(X),
    "effect of a factor": lambda r: r["fit"].plot_effect(GROUP),
    "survival": lambda r: r["fit"].plot_survival(GROUP),
    "martingale": lambda r: r["fit"].plot_martingale(X),
    "deviance": lambda r: r["fit"].plot_deviance(GROUP),
    "dfbeta": lambda r: r["fit"].plot_dfbeta(by=GROUP),
    "checks": lambda r: r["fit"].plot_checks(GROUP),
    "ph": lambda r: r["ph"].plot(r["fit"].coef.index[1]),
    "process": lambda r: r["process"].plot(r["fit"].coef.index[1]),
    **{
        name: lambda r, name=name: r[name].plot()
        for name in ("predicted", "curves", "states", "path")
    },
}


@pytest.mark.parametrize("name", PLOTS)
def test_plots(results, name):
    drawn = PLOTS[name](results)
    figure = drawn.figure
    figure.set_layout_engine("none")  # slow, and no matter here
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert "<q>" not in svg.getvalue() and "=&lt;q&gt;$^^$" in svg.getvalue()
    assert r"\$" not in svg.getvalue()
    assert not any(re.search(r"(?<!\\)\$\^", text.get_text()) for text in figure.findobj(Text))


def test_html(results):
    for name, result in results.items():
        page = result._repr_html_()
        assert "<q>" not in page, name
        assert "mathjax_ignore" in page or isinstance(result, pd.DataFrame), name
        assert ("&lt;q&gt;$^^$" in page) == ("<q>" in repr(result)), name


def test_every_printout_is_escaped_in_one_place():
    def descendants(kind):
        return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]

    kinds = descendants(cj._display.Printable)
    assert cj.CoxFit in kinds
    assert not [kind for kind in kinds if "_repr_html_" in vars(kind)]
