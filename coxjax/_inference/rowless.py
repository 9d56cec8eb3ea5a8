"""A model without its rows: one that was streamed from files, or stored without them."""

from dataclasses import dataclass
from typing import Any, NoReturn


class Absent:
    """Stands for rows that a model does not hold. Any use of it raises the reason.

    It is not None, so `sample.weights is None` still tells whether there were weights, and an
    analysis that knows nothing of such models refuses where it first reaches for a row.
    """

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def _refuse(self, *args: object, **options: object) -> NoReturn:
        raise ValueError(self._reason)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_reason":  # copy, pickle and NumPy probe for these
            raise AttributeError(name)
        self._refuse()

    __array__ = __len__ = __iter__ = __getitem__ = __bool__ = __invert__ = __neg__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __mod__ = __pow__ = __matmul__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __and__ = __or__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


@dataclass(frozen=True)
class Rowless:
    """What a model keeps in place of its rows."""

    rows: int
    n: int  # this and the next count frequencies
    n_events: int
    score_statistic: float  # NaN for a penalised fit, which has no score test
    robust_score_statistic: float  # NaN unless the fit is robust
    streamed: bool = True  # False if the fit had its rows in memory, and was then saved
    exact: bool = False
    subdistribution: bool = False  # it is a Fine-Gray fit
    concordance: tuple[float, float] | None = None  # with its se, if the printout had one
    idle_sets: int = 0
