"""Whatever the formula and data, the result is a finite design or one of our own errors."""

import contextlib
import random

import numpy as np
import pandas as pd
import pytest

from coxjax import DataError, FormulaError
from coxjax._design import from_arrays, from_formula
from coxjax._formulas.functions import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 12
ROW = np.arange(N)
DATA = pd.DataFrame(
    {
        "t": ROW + 1.0,
        "d": ROW % 2,
        "x": np.sin(ROW),
        "gap": np.where(ROW % 5, ROW, np.nan),
        "inf": np.where(ROW == 3, np.inf, ROW),
        "big": ROW * 1e307,
        "tiny": ROW * 5e-324,
        "one": 1,
        "none": None,
        "s": ["a", "b", None] * 4,
        "f": pd.Categorical(ROW % 3, [2, 0, 1, 7]),
        "band": pd.cut(ROW, 3),
        "b": pd.array([True, False, None, True] * 3),
        "day": pd.date_range("2020", periods=N),
        "zoned": pd.date_range("2020", periods=N, tz="Asia/Tokyo").where(ROW > 0),
        "span": pd.to_timedelta(ROW, unit="h"),
        "iso": ["0001-01-01", "2020-02-03 04:05", "9999-12-31"] * 4,
        "mixed": [1, "a", (2,)] * 4,
        "id": ROW.astype(np.uint64) + np.uint64(2**63),
    }
)
CONSTANTS = [
    "0",
    "1",
    "2",
    "3",
    "-1",
    ".5",
    "1e400",
    "TRUE",
    "F",
    "NA",
    "'a'",
    "'2020-01-05'",
    "c(0, 4, 20)",
    "1:3",
]
OPERATORS = "+ - * / : ^ %in% %% %/% == != < >= & | ~".split()  # noqa: SIM905
CALLS = [*FUNCTIONS, "offset", "cluster", "own"]


def expression(rng, depth):
    draw = rng.random()
    if depth == 0 or draw < 0.2:
        return rng.choice(CONSTANTS if rng.random() < 0.2 else list(DATA))
    if draw < 0.35:
        return f"{expression(rng, depth - 1)} {rng.choice(OPERATORS)} {expression(rng, depth - 1)}"
    if draw < 0.4:
        return f"{rng.choice('-! ')}({expression(rng, depth - 1)})"
    name = rng.choice(CALLS)
    parameters = FUNCTIONS[name].parameters[1:] if name in FUNCTIONS else ()
    arguments = [expression(rng, depth - 1)]
    for parameter in parameters or [""] * (rng.random() < 0.2):
        if parameter in ("yes", "no", ""):
            arguments.append(expression(rng, depth - 1))
        elif rng.random() < (0.7 if parameter == parameters[0] else 0.2):
            arguments.append(f"{parameter} = {rng.choice(CONSTANTS)}")
    return f"{name}({', '.join(arguments)})"


def exercise(design, newdata):
    sample = design.sample
    x = sample.x.rows(0, N)
    assert x.shape == (len(sample.stop), len(set(sample.names)))
    assert np.isfinite(x).all()
    assert np.isfinite(sample.stop).all()
    with contextlib.suppress(DataError, FormulaError):
        new = design.recipe.encode(newdata, strata=True, response=True)
        assert np.isfinite(new.x.rows(0, N)[new.complete]).all()


@pytest.mark.parametrize("seed", range(3))
def test_formulas(seed):
    rng = random.Random(seed)
    shuffled = DATA.set_axis(rng.sample(list(DATA), DATA.shape[1]), axis=1).assign(t=1, d=1)
    accepted = 0
    for _ in range(600):
        left = "t, d" if rng.random() < 0.85 else f"{expression(rng, 1)}, {expression(rng, 1)}"
        formula = f"Surv({left}) ~ {expression(rng, rng.randint(1, 3))}"
        if rng.random() < 0.15:
            at = rng.randrange(len(formula))
            formula = formula[:at] + rng.choice("()`'\\,=.%é²\0\n[ ") + formula[at + 1 :]
        try:
            design = from_formula(formula, DATA, functions={"own": np.square})
        except (DataError, FormulaError):
            continue
        accepted += 1
        exercise(design, rng.choice([DATA, DATA[:0], DATA[:1], shuffled]))
    assert accepted > 60


def test_arrays():
    rng = random.Random(0)
    odd = [None, 3, "x", {}, {1, 2}, [], [[1], [2, 3]], np.ones((N, 2)), np.ones((N, 2, 2)), DATA]
    odd += [DATA[name] for name in DATA] + [DATA[name].tolist() for name in DATA]
    odd += [DATA[name].to_numpy() for name in DATA]
    keys = ["x", "time", "event", "start", "strata", "offset", "weights", "frequencies", "cluster"]
    accepted = 0
    for _ in range(600):
        arguments = {"x": DATA[["x", "gap"]].to_numpy(), "time": DATA.t, "event": DATA.d}
        arguments[rng.choice(keys)] = rng.choice(odd)
        try:
            design = from_arrays(**arguments)
        except (DataError, FormulaError):
            continue
        accepted += 1
        new = {key: value for key, value in arguments.items() if key in keys[:6]}
        exercise(design, new | {rng.choice(keys[:6]): rng.choice(odd)})
    assert accepted > 60


@pytest.mark.parametrize(
    "text",
    [
        "__import__('pathlib').Path({path!r}).touch()",
        "I(open({path!r}, 'w'))",
        "eval(\"open({path!r}, 'w')\")",
        "file.create({path!r})",
        "`open({path!r}, 'w')`",
        "x.to_csv({path!r})",
    ],
)
def test_no_code_is_run(text, tmp_path):
    with pytest.raises(FormulaError):
        from_formula("Surv(t, d) ~ " + text.format(path=str(tmp_path / "made")), DATA)
    assert not any(tmp_path.iterdir())


def test_any_run_of_tokens():
    rng = random.Random(0)
    tokens = [*DATA, *CONSTANTS, *OPERATORS, *(f"{name}(" for name in CALLS), *"(((),,.=`'\"[]$;#"]
    for _ in range(600):
        piece = " ".join(rng.choices(tokens, k=rng.randint(1, 4)))
        right = piece * rng.choice([1, 1, 2, 300]) + ")" * rng.choice([0, 1, 2, 300])
        with contextlib.suppress(DataError, FormulaError):
            exercise(from_formula(f"Surv(t, d) ~ {right}", DATA), DATA)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_spline_of_huge_numbers_does_not_overflow():
    exercise(from_formula("Surv(t, d) ~ pspline(big)", DATA), DATA)
