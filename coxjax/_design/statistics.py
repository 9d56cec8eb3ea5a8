"""Statistics of a column inside a formula, such as median(age). The fit learns them once."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from coxjax._design.call import NUMBERING, Call, Function
from coxjax._design.column import Column, as_written
from coxjax._design.syntax import Node
from coxjax._design.values import Values
from coxjax._typing import Floats


def statistic_key(node: Node) -> str:
    """As in R, a statistic is taken before incomplete rows go, unless its values then change."""
    return node.text if _rescaled(node) else NUMBERING + node.text


def _rescaled(node: Node) -> bool:
    return node.calls("scale") or node.calls("cut") or any(map(_rescaled, node.args))


def fixed_numbers(values: ArrayLike) -> Column:
    return Column("number", np.array(values, np.float64), constant=True)


def _statistic(compute: Callable[[Call, Values], ArrayLike], call: Call) -> Column:
    def learn() -> list[float]:
        if call.node.value in ("min", "max") and call.node.tags.count("") > 1:
            raise call.error(
                f"takes one column. For a value in each row, write p{call.node.value}()"
            )
        every = call.all_values("x")
        if not call.flag("na.rm", False) and every.total(np.isnan):
            raise call.data_error(
                f"has no value, as `{call.labels['x']}` is missing in some rows. Add na.rm = TRUE"
            )
        x = every.where(lambda values: ~np.isnan(values))
        found = np.atleast_1d(compute(call, x) if x.count else np.nan)
        if np.isnan(found).any():
            raise call.data_error(f"has no value, as `{call.labels['x']}` has too few finite ones")
        return [float(value) for value in found]

    return fixed_numbers(call.learn(learn, statistic_key(call.node).removesuffix(call.node.text)))


def _read(call: Call, values: ArrayLike) -> Floats:
    """Values of `x`, so that a cut at one of them suits new data of either precision."""
    return as_written(np.asarray(values)) if call["x"].single else np.asarray(values)


def _at(shares: ArrayLike, call: Call, x: Values) -> Floats:
    return x.quantiles(np.asarray(shares), partial(_read, call))


def _quantile(call: Call, x: Values) -> Floats:
    call.flag("names", True)  # the values have none either way
    if call.whole("type", 7, 1, 9) != 7:
        raise call.error("has only R's default, type = 7. For another, write out the numbers")
    shares = np.array(call.numbers("probs") if "probs" in call else [0, 0.25, 0.5, 0.75, 1])
    if not (np.abs(shares - 0.5) <= 0.5 + 1e-14).all():
        raise call.error("needs `probs` from 0 to 1")
    return _at(shares.clip(0, 1), call, x)


def _mean(call: Call, x: Values) -> float:
    rough = x.mean()
    return rough + x.mean(lambda values: values - rough)  # a value at the mean is not above it


def _variance(call: Call, x: Values) -> float:
    return x.variance() if x.count > 1 else np.nan


def _function(compute: Callable[[Call, Values], ArrayLike], *parameters: str) -> Function:
    return Function(partial(_statistic, compute), parameters or ("x", "na.rm"))


STATISTICS = {
    "median": _function(partial(_at, [0.5])),
    "quantile": _function(_quantile, "x", "probs", "na.rm", "names", "type"),
    "IQR": _function(lambda call, x: np.diff(_at([0.25, 0.75], call, x))),
    "mean": _function(_mean),
    "var": _function(_variance),
    "sd": _function(lambda call, x: np.sqrt(_variance(call, x))),
    "min": _function(lambda call, x: _read(call, [x.low])),
    "max": _function(lambda call, x: _read(call, [x.high])),
    "range": _function(lambda call, x: _read(call, [x.low, x.high])),
}
