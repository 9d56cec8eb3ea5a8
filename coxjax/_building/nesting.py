"""Whether two fits have the same likelihood, and the one is a special case of the other."""

import numpy as np

from coxjax._design.sample import Sample
from coxjax._display import counted, listed
from coxjax._engine.fitting import redundant_columns
from coxjax._errors import DataError
from coxjax._inference.fitted import Fitted
from coxjax._typing import Bools, Floats, Ints

_CHUNK = 2**20  # values read at a time
_SLACK = 100.0  # rounding allowed, as a multiple of that which makes a column redundant


def refuse_unless_nested(small: Fitted, large: Fitted, names: tuple[str, str]) -> None:
    """Raise a DataError unless the ratio of the two likelihoods is a test."""
    both = " and ".join(sorted(names)).capitalize()
    if small.ties != large.ties:
        raise DataError(
            f"{both} use different rules for ties, so their likelihoods cannot be compared: "
            f"{names[0]} has {small.ties!r} and {names[1]} {large.ties!r}. Refit with one rule."
        )
    rows = _matching_rows(small.sample, large.sample, both, names)
    if _reproduces(small, large):
        return
    if extra := _beyond(small, large, rows):
        raise DataError(
            f"{both} are not nested: {names[1]} cannot reproduce {listed(extra)} of {names[0]}. "
            "Add that to the larger model, or compare the fits by their `aic`."
        )


def _matching_rows(small: Sample, large: Sample, both: str, names: tuple[str, str]) -> Ints:
    """Where each row of `small` stands in `large`: by its label, or failing that by position."""
    n, m = len(small.stop), len(large.stop)
    if n != m:
        raise DataError(
            f"{both} use different rows: {names[0]} has {counted(n, 'row')} and {names[1]} has "
            f"{m:,}. If missing values are the cause, drop the rows that lack any variable of "
            "either model and fit both again, or use anova(fit) or drop1(fit) on the larger."
        )
    orders = [np.arange(n)]
    if not small.index.equals(large.index) and small.index.is_unique and large.index.is_unique:
        by_label = large.index.get_indexer(small.index)
        orders = [by_label, *orders] if (by_label >= 0).all() else orders
    differences = [_difference(small, large, rows) for rows in orders]
    if None not in differences:
        raise DataError(
            f"{both} differ in their {differences[0]}, so their likelihoods cannot be compared. "
            "Fit both to the same rows in the same order, changing only the covariates."
        )
    return orders[differences.index(None)]


def _difference(small: Sample, large: Sample, rows: Ints) -> str | None:
    """The first thing other than covariates in which the matched rows differ."""
    n = len(rows)
    for what, field, default in (
        ("rows or times", "stop", 0.0),
        ("rows or events", "event", 0.0),
        ("start times", "start", -np.inf),
        ("weights", "weights", 1.0),
        ("frequencies", "frequencies", 1.0),
    ):
        a, b = (_or(getattr(sample, field), default, n) for sample in (small, large))
        if not np.array_equal(a, b[rows]):
            return what
    first, second = _strata(small), _strata(large)[rows]
    partner = np.zeros(first.max() + 1, second.dtype)
    partner[first] = second
    same = first.max() == second.max() and np.array_equal(partner[first], second)
    return None if same else "strata"


def _or(values: Floats | None, default: float, n: int) -> Floats:
    return np.full(n, default) if values is None else values


def _strata(sample: Sample) -> Ints:
    return np.zeros(len(sample.stop), int) if sample.strata is None else sample.strata.codes


def _reproduces(small: Fitted, large: Fitted) -> bool:
    """Whether `large` has the same likelihood at the coefficients of `small`, matched by name."""
    place = {name: j for j, name in enumerate(large.sample.names)}
    if not place.keys() >= set(small.sample.names):
        return False
    coef = np.zeros(len(place))
    coef[[place[name] for name in small.sample.names]] = small.estimate.coef
    return _same(small.estimate.loglik, large.objective.at(coef).loglik, small)


def _fixed(model: Fitted) -> Bools:
    """The columns that hold one value for each row, as those of a tt() term do not."""
    fixed = np.ones(len(model.sample.names), bool)
    fixed[[term.column for term in model.sample.varying]] = False
    return fixed


def _shares_column(small: Fitted, large: Fitted, name: str) -> bool:
    """Whether both have this column, and it alone gives them the same likelihood."""
    if name not in large.sample.names:
        return False
    value = 1 / small.objective.reach[small.sample.names.index(name)]
    first, second = (
        model.objective.at(value * (model.labels() == name), use_offset=False).loglik
        for model in (small, large)
    )
    return _same(first, second, small)


def _same(first: float, second: float, model: Fitted) -> bool:
    return bool(abs(first - second) <= 1e-12 * (abs(first) + model.objective.events))


def _beyond(small: Fitted, large: Fitted, rows: Ints) -> list[str]:
    """What `small` has that is not, within strata, a combination of the columns of `large`."""
    used, fixed = ~small.estimate.redundant, _fixed(small)
    varying = [
        name for name in small.names(used & ~fixed) if not _shares_column(small, large, name)
    ]
    inner, outer = np.flatnonzero(used & fixed), np.flatnonzero(_fixed(large))
    n, strata = len(rows), _strata(small.sample)
    offsets = _or(small.sample.offset, 0.0, n), _or(large.sample.offset, 0.0, n)[rows]
    offset = offsets[0] - offsets[1]
    offset -= np.median(offset)
    if np.abs(offset).max() <= 1e-12 * max(np.abs(values).max() for values in offsets):
        offset[:] = 0

    own, other = small.objective.matrix, large.objective.matrix
    width = len(outer) + len(inner) + 1
    products, sums = np.zeros((width, width)), np.zeros((strata.max() + 1, width))
    step = max(_CHUNK // width, 1)
    for part in (slice(lo, lo + step) for lo in range(0, n, step)):
        x = np.column_stack(
            [
                other.x[other.position[rows[part]]][:, outer],
                own.x[own.position[part]][:, inner],
                offset[part],
            ]
        )
        products += x.T @ x
        np.add.at(sums, strata[part], x)
    within = products - sums.T @ (sums / np.bincount(strata)[:, None])
    spanned = redundant_columns(within, _SLACK * products.diagonal())[len(outer) :]
    labels = [*small.names(used & fixed), "the offset"]
    return varying + [labels[j] for j in np.flatnonzero(~spanned)]
