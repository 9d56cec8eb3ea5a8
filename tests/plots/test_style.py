"""What every plot promises: room for all its parts, text as text, and no side effects."""

import io
import itertools
import sys

import matplotlib
import pytest
from matplotlib import pyplot

import coxjax as cj


def assert_whole_and_apart(figure):
    figure.savefig(io.BytesIO(), format="raw")
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    for box in boxes:
        assert (box.min >= 0).all() and (box.max <= figure.bbox.max).all()
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_plots_fit_in_a_grid(by_sex, lung_fit, layout):
    settings = dict(matplotlib.rcParams)
    figure, ((a, b), (c, d)) = pyplot.subplots(2, 2, figsize=(10, 8), layout=layout)
    assert by_sex.plot(a) is a and lung_fit.plot_forest(b) is b
    assert lung_fit.plot_survival("sex", c) is c and by_sex.plot(d, kind="cumhaz") is d
    assert_whole_and_apart(figure)
    if layout is None:
        figure.tight_layout()
        assert_whole_and_apart(figure)
    assert dict(matplotlib.rcParams) == settings


def test_long_names_fit_in_a_new_figure(by_sex, lung_fit):
    name = "a very long description of a group " * 3
    assert_whole_and_apart(by_sex.plot(labels=[name, "short"]).figure)
    assert_whole_and_apart(lung_fit.plot_forest(labels={"age": name}).figure)


def test_text_stays_text(lung):
    name = r"$\x_$"
    data = lung.rename(columns={"time": "$t^$", "age": name})
    curves = cj.survfit("Surv(`$t^$`, status) ~ sex", data).plot(labels=["_low", "$5 to $9"])
    forest = cj.coxph(f"Surv(`$t^$`, status) ~ `{name}`", data).plot_forest()
    for ax, words in ((curves, ["_low", "$5 to $9", "$t^$"]), (forest, [name])):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(svg := io.StringIO(), format="svg")
        assert all(f">{word}</text>" in svg.getvalue().replace("`", "") for word in words)
    assert len(curves.legend().get_texts()) == 2


def test_the_message_without_matplotlib(by_sex, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"coxjax\[plot\]"):
        by_sex.plot()
