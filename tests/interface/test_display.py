"""Number formats, tables and the progress bar."""

import sys

import pytest

from coxjax import _progress
from coxjax._display import Cells, Printout, fixed, listed, number, p_value


@pytest.mark.parametrize(
    ("form", "value", "text"),
    [
        (number, 0.0, "0"),
        (number, 1.5, "1.500"),
        (number, -1234.4, "-1234"),
        (number, 3e-12, "3.000e-12"),
        (number, float("inf"), "inf"),
        (number, float("nan"), "NaN"),
        (fixed, -1e-9, "0.00"),
        (fixed, -7654321.987, "-7654321.99"),
        (fixed, 2e40, "2.000e+40"),
        (fixed, float("nan"), "NaN"),
        (p_value, 0.05, "0.0500"),
        (p_value, 1.234e-80, "1.23e-80"),
        (p_value, 0.0, "<1e-300"),
        (listed, range(12), "0, 1, 2, 3, 4, 5, 6, 7, 8, 9 and 2 more"),
    ],
)
def test_formats(form, value, text):
    assert form(value) == text


def test_table_aligns_wide_characters_and_long_labels():
    table = Cells(["", "value"], [["年齢", "1"], ["x" * 50, "22"], ["sex", "333"]])
    lines = Printout("Title", [[], table]).text().splitlines()
    assert lines == [
        "Title",
        "",
        "      value",
        "年齢      1",
        "x" * 50,
        " " * 9 + "22",
        "sex     333",
    ]


@pytest.mark.parametrize(
    ("show", "terminal", "seconds", "drawn"),
    [
        (None, True, 2.0, True),
        (None, True, 0.5, False),
        (None, False, 2.0, False),
        (False, True, 2.0, False),
        (True, False, 0.0, True),
    ],
)
def test_when_the_bar_appears(monkeypatch, capsys, show, terminal, seconds, drawn):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(_progress, "monotonic", lambda: 0.0)
    with _progress.Progress("Working", unit="steps", total=5, show=show) as progress:
        progress.advance(2)
        monkeypatch.setattr(_progress, "monotonic", lambda: seconds)
        progress.advance()
    assert ("3/5" in capsys.readouterr().err) == drawn
