"""Residuals, by row and summed within clusters."""

import numpy as np
from scipy.special import xlogy

from tests.combinations.case import close
from tests.combinations.slow import sums


def martingale(case):
    """With the kinds that are made from it."""
    rows, slow = case.rows, case.slow
    both = np.column_stack([rows.event, slow.steps.expected.sum(0)])
    for by, (observed, expected) in (
        (None, both[case.first].T),
        ("id", sums(both, rows.cluster).T),
    ):
        rest = observed - expected
        half = xlogy(observed, observed) - xlogy(observed, expected) - rest
        close(case.fit.residuals("martingale", by), rest)
        close(case.fit.residuals("cox_snell", by), expected)
        close(case.fit.residuals("deviance", by), np.sign(rest) * np.sqrt(2 * half.clip(0)))

    parts = (slow.x - case.centres) * slow.beta
    terms = np.column_stack([parts[:, columns].sum(1) for columns in slow.terms.values()])
    partial = case.fit.residuals("partial")
    close(partial, (terms + both[:, :1] - both[:, 1:])[case.first])
    assert list(partial.index) == list(rows.label[case.first])


def score(case):
    rows, slow = case.rows, case.slow
    scores = slow.steps.score_residuals()
    dfbeta = rows.weight[:, None] * scores @ slow.inverse
    dfbetas = dfbeta / np.sqrt(slow.inverse.diagonal())
    for kind, values in {"score": scores, "dfbeta": dfbeta, "dfbetas": dfbetas}.items():
        close(case.fit.residuals(kind), values[case.first, : slow.p])
        close(case.fit.residuals(kind, "id"), sums(values, rows.cluster)[:, : slow.p])


def schoenfeld(case):
    found, slow = case.fit.residuals("schoenfeld"), case.slow
    values = slow.steps.schoenfeld()[:, : slow.p]
    close(found, values)
    assert list(found.index) == list(case.rows.label[slow.steps.row])
    scaled = slow.coef + len(values) * values @ slow.inverse[: slow.p, : slow.p]
    close(case.fit.residuals("scaled_schoenfeld"), scaled)
