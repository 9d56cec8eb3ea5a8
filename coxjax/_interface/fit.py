"""The result of a Cox fit."""

from dataclasses import dataclass
from typing import Any

from coxjax._display import Printable, Printout
from coxjax._engine.devices import Resident
from coxjax._inference.fitted import Fitted
from coxjax._interface.members.checks import Diagnostics, Proportional, Resampling
from coxjax._interface.members.estimates import Estimates, Frailties, Penalties
from coxjax._interface.members.plots import Plots
from coxjax._interface.members.predictions import Predictions
from coxjax._interface.members.saving import Saving
from coxjax._interface.printout import printout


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

    def _printout(self) -> Printout:
        return printout(self._model)

    def _saved(self, curves: bool) -> tuple[str, dict[str, Any]]:
        from coxjax._saving.model import write_model

        return "cox", {"model": write_model(self._model, curves)}
