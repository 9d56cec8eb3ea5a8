"""A model fitted both ways, and how the two are compared."""

from functools import cached_property

import numpy as np
import pytest

from tests.combinations import models, slow


class Case:
    """Each fit is made when a check first asks for it."""

    def __init__(self, model, table, folder):
        self.model, self.table, self.folder = model, table, folder
        self.used = slow.used(model, table)
        self.rows = slow.coded(model, self.used, self.used)
        self.newdata = models.new_rows()
        self.new = slow.coded(model, self.newdata, self.used)
        self.first = ~self.used.index.duplicated()  # one copy of each row

    def __contains__(self, feature):
        return feature in self.model

    @cached_property
    def fit(self):
        return models.fit(self.model, self.table, self.folder)

    @property
    def centres(self):
        """Indicators are not centred. As in R, the means of (start, stop] rows have no weights."""
        x = self.slow.x
        means = np.average(x, axis=0, weights=None if "start" in self else self.rows.weight)
        return means * ~np.isin(x, (0, 1)).all(0)

    @cached_property
    def slow(self):
        """It takes tuned θs from the fit, and `check_tuning` judges them."""
        thetas = self.named(self.fit.terms["theta"]) if "tuned" in self else models.THETAS
        return slow.Slow(self.model, self.rows, thetas, self.used[["b", "c"]].var().to_numpy())

    def of_fitted_rows(self, method):
        """What the method gives without new data: None for a streamed fit, which must refuse."""
        if "streaming" not in self:
            return method()
        with pytest.raises(ValueError, match="streamed from files does not hold them"):
            method()
        return None

    def named(self, thetas):
        """A Series of θs, by feature. A frailty's may be 0, which `Slow` divides by."""
        names = [name for name in models.THETAS if name in self]
        return dict(zip(names, thetas.dropna().clip(lower=1e-9), strict=True))


def close(actual, expected, tolerance=1e-6):
    """The same shape and values, with no NaN."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, tolerance, tolerance / 10, equal_nan=False)


def quadratic(vector, matrix):
    """vector′·matrix⁻¹·vector."""
    return vector @ np.linalg.solve(matrix, vector)
