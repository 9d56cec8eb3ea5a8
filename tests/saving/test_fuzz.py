"""Files of every kind with a true checksum and wrong content give only this package's errors."""

import copy
import json
import random
import warnings
from pathlib import Path

import numpy as np
import pytest

import coxjax as cj
from coxjax._reports.saving import container

FILES = sorted((Path(__file__).parent / "version1").rglob("*.coxjax"))
VALUES = [None, True, False, 0, 1, 2, -1, 10**9, 2**62, 10**30, [], [[]], {}]
VALUES += [0.0, 1.5, 1e300, {"$float": "nan"}, {"$float": "inf"}]
VALUES += ["", "\ud800", "age", "__import__('os')", "eval(age)", "tt(age)", "scale(age)", "9^9^9"]
VALUES += ["strata()", "strata(sex)", "ridge(age)", "frailty(sex)", "ns(age, 1000)", "(" * 3000]
VALUES += ["factor", "conditional", "subdistribution", {"type": "decimal", "text": "1e999999999"}]
NUMBERS = [0, 1, 7, -1, np.nan, np.inf, -1.0, 1e308]


def places(tree):
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def mutated(rng, content):
    """The file with one wrong field, or one wrong number in an array."""
    end = container.PREAMBLE.size + container.PREAMBLE.unpack_from(content)[2]
    header, data = json.loads(content[container.PREAMBLE.size : end]), bytearray(content[end:-32])
    spots = list(places(header))
    tree, key = rng.choice(spots)
    how = rng.randrange(5)
    if how == 0:
        del tree[key]
    elif how == 1:
        other, name = rng.choice(spots)
        tree[key] = copy.deepcopy(other[name])
    elif how == 2:
        start = rng.choice([tree[key] for tree, key in spots if key == "offset"])
        at = min(start + 8 * rng.randrange(4), len(data) - 8)
        data[at : at + 8] = np.array(rng.choice(NUMBERS)).tobytes()
    else:
        alike = [value for value in VALUES if type(value) is type(tree[key])]
        tree[key] = rng.choice(alike if how == 3 and alike else VALUES)
    return container.framed(json.dumps(header).encode(), data)


def uses(model, new):
    yield lambda: str(model).encode()
    if isinstance(model, cj.CoxPath):
        yield lambda: (model.table, model.predict(new, at="1se"))
        return
    yield from (model.summary, model.baseline_hazard)
    if isinstance(model, cj.MultiStateFit):
        yield lambda: model.state_probabilities(new).table
    if isinstance(model, cj.CoxFit):
        yield lambda: (model.terms, model.contrast(new, new[:1]), model.predict(new, "expected"))
        yield lambda: (model.predict_survival(new, [9]), model.survfit(new).table)
        yield lambda: model.survfit(new, estimator="kalbfleisch-prentice").table


def is_ours(error):
    """Raised by this package itself, and not by a library below it."""
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    source = Path(last.tb_frame.f_code.co_filename)
    if Path(cj.__file__).parent not in source.parents:
        return False
    line = source.read_text(encoding="utf-8").splitlines()[last.tb_lineno - 1]
    return line.lstrip().startswith("raise ")


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_wrong_content_gives_only_our_errors(path, lung, tmp_path):
    rng, content, opened = random.Random(path.stem), path.read_bytes(), 0
    new = lung[:2].assign(month=3, state="a")
    for _ in range(40):
        (tmp_path / "m").write_bytes(mutated(rng, content))
        try:
            model = cj.load(tmp_path / "m")
        except (cj.DataError, cj.FormulaError):
            continue
        opened += 1
        for use in uses(model, new):
            try:
                with warnings.catch_warnings(action="ignore"):
                    use()
            except ValueError as error:
                assert is_ours(error), error
    assert 0 < opened < 30


@pytest.mark.parametrize("field", ["coef", "cov"])
def test_a_spline_prints_whatever_its_numbers(field):
    model = cj.load(next(path for path in FILES if path.stem == "spline"))
    getattr(model._model.estimate, field)[...] = 1e308
    with warnings.catch_warnings(action="ignore"):
        assert "pspline(age" in str(model)
