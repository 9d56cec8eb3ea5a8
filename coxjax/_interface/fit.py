"""The result of a Cox fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from coxjax._display import Printable, Printout
from coxjax._engine.devices import Resident
from coxjax._fitted.record import Fitted
from coxjax._formulas.evaluate import Functions
from coxjax._interface.members.checks import Diagnostics, Proportional, Resampling
from coxjax._interface.members.estimates import Estimates, Frailties, Penalties
from coxjax._interface.members.plots import Plots
from coxjax._interface.members.predictions import Predictions
from coxjax._interface.members.saving import Saving
from coxjax._interface.printout import printout

if TYPE_CHECKING:
    from coxjax._reports.saving.container import Fields


@dataclass(frozen=True, eq=False, repr=False)
class CoxFit(
    Estimates,
    Penalties,
    Frailties,
    Predictions,
    Diagnostics,
    Proportional,
    Resampling,
    Plots,
    Saving,
    Printable,
    Resident,
):
    """A fitted Cox model, as returned by `coxph` and `coxph_arrays`. Print it for a summary.

    A fit never changes: every Series and DataFrame that it hands out is a new copy.
    """

    _model: Fitted
    _KIND = "cox"
    _LIKELIHOODS: ClassVar[tuple[str, ...]] = ("partial", "conditional")

    def _printout(self) -> Printout:
        return printout(self._model)

    def _saved(self, curves: bool) -> dict[str, Any]:
        from coxjax._reports.saving.model import write_model

        return {"model": write_model(self._model, curves)}

    @classmethod
    def _restored(cls, fields: Fields, functions: Functions) -> Self:
        from coxjax._reports.saving.model import read_model

        model = read_model(fields.part("model"), functions)
        fields.require(model.words.likelihood in cls._LIKELIHOODS, "kind")
        return cls(model)
