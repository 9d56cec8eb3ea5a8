"""The bootstrap and the jackknife, against slow refits to the rows written out."""

import numpy as np
import pandas as pd

from coxjax._analyses.resampling import draws
from tests.combinations.case import close
from tests.combinations.check_fits import assert_tuned
from tests.combinations.models import PENALTIES
from tests.combinations.slow import sums


class _Units:
    """What is drawn: a frailty's groups, else the clusters, else the rows.

    With `few`, it is the four groups of a penalised model, and the clusters of any other.
    """

    def __init__(self, case, few=False):
        self.case, rows = case, case.rows
        self.option = {"cluster": "id"} if few else {}
        if "frailty" in case or (few and set(case.model) & set(PENALTIES)):
            self.option = {"cluster": "g"}
        self.are_rows = not (self.option or "cluster" in case)
        if self.are_rows:
            self.code = pd.factorize(rows.label)[0]
        else:
            labels = rows.group if self.option == {"cluster": "g"} else rows.cluster
            self.code = np.unique(labels, return_inverse=True)[1]
        self.size = self.code.max() + 1
        self.copies = np.bincount(self.code) if self.are_rows else np.ones(self.size, int)

    def drawn(self, counts):
        """The rows of a replicate. A stratum or group within one cluster is new in each copy."""
        rows = self.case.rows
        if self.are_rows:
            return rows.take(np.flatnonzero(self.case.first).repeat(counts))
        taken, copy = np.nonzero(np.arange(counts.max()) < counts[self.code, None])

        def renamed(labels):
            shared = ((labels[:, None] == labels) & (self.code[:, None] != self.code)).any(1)
            return np.char.add(labels[taken], (copy * ~shared[taken]).astype(str))

        return rows.take(taken)._replace(stratum=renamed(rows.stratum), group=renamed(rows.group))

    def assert_refit(self, found, i, rows):
        tuned = "tuned" in self.case
        refit = self.case.slow.refit(rows, self.case.named(found.thetas.iloc[i]) if tuned else None)
        close(found.coefs.iloc[i], refit.coef, 1e-5)
        if tuned:
            assert_tuned(refit)


def bootstrap(case):
    units, rng = _Units(case), np.random.default_rng(1)
    counts = [rng.permutation(np.resize([1, 2, 0, 1, 3, 1], units.size)) for _ in range(2)]
    found = case.fit.bootstrap(counts=counts, **units.option)
    for i, count in enumerate(counts):
        units.assert_refit(found, i, units.drawn(count))
    close(found.cov, np.cov(found.coefs.T))


def bayesian(case):
    units = _Units(case)
    found = case.fit.bootstrap(2, seed=1, kind="bayesian", **units.option)
    draw = draws.seeded(draws.dirichlet(units.copies * 1.0, np.zeros(units.size, int)), 1)
    for i in range(2):
        weight = draw(i) / np.average(draw(i), weights=units.copies)
        units.assert_refit(
            found, i, case.rows._replace(weight=case.rows.weight * weight[units.code])
        )


def jackknife(case):
    # These fits are refitted one at a time, so only two of them leave out each row.
    by_row = case.model in (("frequencies", "ridge"), ("discrete", "frequencies"))
    slowly = set(case.model) & {*PENALTIES, "discrete", "marginal"} and not by_row
    units = _Units(case, few=slowly)
    found = case.fit.jackknife(**units.option)
    for i in {0, units.copies.argmax(), units.size // 2, units.size - 1}:
        units.assert_refit(found, i, units.drawn(units.copies - (np.arange(units.size) == i)))
    every = found.coefs.to_numpy().repeat(units.copies, axis=0)
    close(found.cov, np.cov(every.T, ddof=0) * (len(every) - 1))


def infinitesimal(case):
    units, slow = _Units(case), case.slow
    found = case.fit.jackknife(kind="infinitesimal", **units.option)
    scores = sums(slow.steps.score_residuals() * case.rows.weight[:, None], units.code)
    if "frailty" in case:  # a group takes the penalty on its effect with it
        scores[:, slow.p :] -= np.diag(slow.slope[slow.p :])
    influence = scores @ slow.inverse[:, : slow.p] / units.copies[:, None]
    close(found.coefs, slow.coef - influence)
    every = influence.repeat(units.copies, axis=0)
    close(found.cov, np.cov(every.T, ddof=0) * len(every))
