"""The results of judging predictions."""

import math
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from coxjax._display import Printable, Printout, Table, number

_PAIRS = ("concordant", "discordant", "tied_score", "tied_time", "tied_both")
_SHOWN = 20  # a longer table prints only its ends


@dataclass(frozen=True, repr=False)
class Concordance(Printable):
    """The share of comparable pairs in which the row with the higher score fails first.

    Attributes:
        estimate: The share, with a tie in score counting a half. NaN if no pair is comparable.
        se: Its standard error, by the infinitesimal jackknife.
        method: `"harrell"` or `"uno"`.
    """

    estimate: float
    se: float
    method: str
    _counts: tuple[float, ...]
    _notes: tuple[str, ...]

    @property
    def pairs(self) -> pd.Series:
        """The weighted numbers of `concordant`, `discordant` and `tied_score` pairs.

        Then come the pairs of events at one time, which are not compared: `tied_time`, or
        `tied_both` if their scores are equal too.
        """
        return pd.Series(self._counts, index=_PAIRS, name="pairs")

    def _printout(self) -> Printout:
        title = f"{self.method.title()}'s concordance = {number(self.estimate)}"
        whole = all(count.is_integer() and count < 1e15 for count in self._counts)
        cells = [f"{count:,.0f}" if whole else f"{count:,.7g}" for count in self._counts]
        table = Table(["", *(name.replace("_", " ") for name in _PAIRS)], [["pairs", *cells]])
        notes = list(self._notes)
        if math.isnan(self.estimate):
            notes.append("No pair can be compared: no row at risk outlives an event.")
        return Printout(f"{title} (se {number(self.se)})", [table, notes])


@dataclass(frozen=True, repr=False)
class _ByTime(Printable):
    _title: ClassVar[str]
    _name: ClassVar[str]

    integrated: float
    _times: tuple[float, ...]
    _values: tuple[float, ...]
    _notes: tuple[str, ...]

    @property
    def estimate(self) -> pd.Series:
        """The value at each time, in the order asked for."""
        return pd.Series(self._values, index=pd.Index(self._times, name="time"), name=self._name)

    def _printout(self) -> Printout:
        rows = [[f"{t:.10g}", number(v)] for t, v in zip(self._times, self._values, strict=True)]
        notes = list(self._notes)
        if len(rows) > 1:
            span = f"from {min(self._times):g} to {max(self._times):g}"
            notes.insert(0, f"Integrated over the times {span}: {number(self.integrated)}.")
        if len(rows) > _SHOWN:
            rows[_SHOWN // 2 : -_SHOWN // 2] = [["...", "..."]]
        return Printout(self._title, [Table(["time", self._name], rows), notes])


@dataclass(frozen=True, repr=False)
class BrierScore(_ByTime):
    """The mean squared error of predicted survival, weighted for censoring. Lower is better.

    Attributes:
        integrated: Its mean from the first time to the last, by the trapezoidal rule.
    """

    _title = "Brier score"
    _name = "brier"


@dataclass(frozen=True, repr=False)
class TimeDependentAUC(_ByTime):
    """The chance that a row with an event by each time scores higher than one that outlives it.

    Attributes:
        integrated: Its mean, each time weighted by the fall of the Kaplan-Meier curve since the
            time before.
    """

    _title = "Cumulative/dynamic AUC"
    _name = "auc"
