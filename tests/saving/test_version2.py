"""A file of version 2 must open for ever. Never write these files again.

`python -m tests.saving.test_version2` wrote them, and writes only those that are missing.
"""

import struct
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

FOLDER = Path(__file__).parent / "version2"
DATA = cj.datasets.load("veteran").assign(
    quarter=lambda d: np.minimum(d["time"] // 91 + 1, 4),
    state=lambda d: np.where(d["status"] == 0, "censor", np.where(d["trt"] == 1, "a", "b")),
    dose=lambda d: (d["age"] % 3 / 10).astype("float32"),
)
RIDGE, FRAILTY = "ridge(karno, theta = 50)", "frailty(celltype, theta = 0.3)"
NEW = DATA.iloc[[0, 40, 90]]

KINDS = {
    "statistics": (
        lambda: cj.coxph("Surv(time, status) ~ I(age > median(age)) + I(dose > 0.1)", DATA),
        lambda fit: fit.predict_survival(NEW, [30, 90]),
    ),
    "grouped": (
        lambda: cj.grouped(f"Surv(quarter, status) ~ age + {RIDGE}", DATA, link="logit"),
        lambda fit: fit.baseline_hazard().select_dtypes(float),
    ),
    "gray": (
        lambda: cj.finegray(f"Surv(time, state) ~ age + {FRAILTY}", DATA, cause="a"),
        lambda fit: fit.predict(NEW),
    ),
    "states": (
        lambda: cj.coxph_states(f"Surv(time, state) ~ age + {RIDGE}", DATA),
        lambda fit: fit.terms,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_answers_as_a_new_fit(kind):
    (fit, ask), path = KINDS[kind], FOLDER / f"{kind}.coxjax"
    assert struct.unpack_from("<8sQ", path.read_bytes())[1] == 2
    loaded, new = cj.load(path), fit()
    for answer in (lambda fit: fit.coef, lambda fit: fit.cov, ask):
        assert_allclose(answer(loaded), answer(new), rtol=1e-6, atol=1e-16)  # some are exactly 0


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for kind, (fit, _) in KINDS.items():
        if not (path := FOLDER / f"{kind}.coxjax").exists():
            fit().save(path)
