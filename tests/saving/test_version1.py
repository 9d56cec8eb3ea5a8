"""A file of version 1 must open for ever. Never write these files again."""

import hashlib
import json
import re
import struct
from pathlib import Path

import numpy as np
import pandas as pd

import coxjax as cj

FOLDER = Path(__file__).parent / "version1"


def test_it_gives_the_answers_of_the_fit_that_wrote_it(lung):
    model, new = cj.load(FOLDER / "cox.coxjax"), lung[:2]
    expected = json.loads((FOLDER / "cox.json").read_text())
    found = {
        "coef": model.coef,
        "se": model.se,
        "tests": model.tests["statistic"],
        "lp": model.predict(new),
        "expected": model.predict(new, "expected"),
    }
    for estimator in ("breslow", "efron", "kalbfleisch-prentice"):
        table = model.survfit(new, estimator=estimator).table
        found[estimator] = table[["time", "n_risk", "survival", "se"]].iloc[[5, 60, 150]]
    assert list(model.coef.index) == expected.pop("names") and found.keys() == expected.keys()
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-11, err_msg=name)


def test_the_documented_layout_is_enough_to_read_it():
    content = (FOLDER / "cox.coxjax").read_bytes()
    magic, version, header, arrays = struct.unpack_from("<8sQQQ", content)
    assert (magic, version, len(content)) == (b"\x89COXJAX\n", 1, 64 + header + arrays)
    assert hashlib.sha256(content[:-32]).digest() == content[-32:]
    coef = json.loads(content[32 : 32 + header])["model"]["estimate"]["coef"]
    values = np.frombuffer(content, "<f8", coef["shape"][0], 32 + header + coef["offset"])
    assert values.tolist() == json.loads((FOLDER / "cox.json").read_text())["coef"]


def test_the_format_page_names_every_field():
    page = (Path(__file__).parents[2] / "docs" / "saving-format.md").read_text(encoding="utf-8")
    named, keys = set(re.findall(r"[$\w]+", " ".join(page.split("`")[1::2]))), set()
    for path in FOLDER.rglob("*.coxjax"):
        content = path.read_bytes()
        header = content[32 : 32 + struct.unpack_from("<Q", content, 16)[0]]
        json.loads(header, object_hook=keys.update)
    assert len(keys) > 100 and keys - named == set()


def test_an_old_model_reads_float32_as_it_did(tmp_path):
    """The model is `~ I(dose > 0.2) + x + strata(dose > 0.3, lot)`, and had 0.2 above 0.2."""
    rows = pd.DataFrame({"dose": [0.1, 0.2, 0.7], "lot": [0.1, 0.3, 0.1]}, dtype="float32")
    expected = json.loads((FOLDER / "float32.json").read_text("utf-8"))
    cj.load(FOLDER / "float32.coxjax").save(tmp_path / "again")
    for path in (FOLDER / "float32.coxjax", tmp_path / "again"):
        found = cj.load(path).predict_survival(rows.assign(x=1.0), [5])
        np.testing.assert_allclose(found.to_numpy().ravel(), expected, rtol=1e-12)
