"""Fast, differentiable Cox regression and survival analysis on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING

from coxjax import datasets
from coxjax._errors import ConvergenceWarning, DataError, FormulaError
from coxjax._fitted.distributions import Test
from coxjax._interface.coxph import clogit, coxph, coxph_arrays
from coxjax._interface.fit import CoxFit

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "CoxFit",
    "CoxPath",
    "Curves",
    "DataError",
    "FineGrayFit",
    "FormulaError",
    "GroupedFit",
    "History",
    "HistoryCheck",
    "MultiStateFit",
    "RateTable",
    "RelativeDeathRate",
    "Resamples",
    "StateCurves",
    "Test",
    "anova",
    "best_subsets",
    "brier_score",
    "check_history",
    "clogit",
    "cohort_loss",
    "concordance",
    "cox_loss",
    "coxnet",
    "coxph",
    "coxph_arrays",
    "coxph_by",
    "coxph_states",
    "cumlogsumexp",
    "datasets",
    "drop1",
    "event_history",
    "events_needed",
    "expected_events",
    "expected_survival",
    "finegray",
    "grouped",
    "load",
    "logrank",
    "parameter_covariance",
    "partial_loglik",
    "person_years",
    "plot_expected",
    "power_for_events",
    "read_table",
    "recurrent_events",
    "relative_death_rate",
    "risk_sets",
    "scan_parquet",
    "screen",
    "solve",
    "split_followup",
    "state_probabilities",
    "stepwise",
    "subjects_needed",
    "survfit",
    "time_dependent_auc",
    "train",
    "transition_rows",
]

# What a plain fit does not need is imported when it is first used, from these modules.
_DEFERRED = {
    "_analyses.expected.table": ("RateTable",),
    "_interface.accuracy": ("brier_score", "concordance", "time_dependent_auc"),
    "_interface.coxnet": ("coxnet",),
    "_interface.coxnet_path": ("CoxPath",),
    "_interface.curves": ("Curves", "survfit"),
    "_interface.expected": (
        "RelativeDeathRate",
        "expected_events",
        "expected_survival",
        "person_years",
        "plot_expected",
        "relative_death_rate",
    ),
    "_interface.grouped": ("GroupedFit", "grouped"),
    "_interface.histories": (
        "History",
        "HistoryCheck",
        "check_history",
        "event_history",
        "recurrent_events",
        "split_followup",
        "transition_rows",
    ),
    "_interface.logrank": ("events_needed", "logrank", "power_for_events", "subjects_needed"),
    "_interface.many": ("coxph_by", "screen"),
    "_interface.reading": ("read_table", "scan_parquet"),
    "_interface.saving": ("load",),
    "_interface.selection": ("anova", "best_subsets", "drop1", "stepwise"),
    "_interface.state_models": ("FineGrayFit", "MultiStateFit", "coxph_states", "finegray"),
    "_interface.states": ("StateCurves", "state_probabilities"),
    "_analyses.resampling.result": ("Resamples",),
    "_research.losses": ("cohort_loss", "cox_loss", "cumlogsumexp", "partial_loglik", "risk_sets"),
    "_research.solve": ("solve",),
    "_research.training": ("train",),
    "_research.uncertainty": ("parameter_covariance",),
}

if TYPE_CHECKING:
    from coxjax._analyses.expected.table import RateTable
    from coxjax._analyses.resampling.result import Resamples
    from coxjax._interface.accuracy import brier_score, concordance, time_dependent_auc
    from coxjax._interface.coxnet import coxnet
    from coxjax._interface.coxnet_path import CoxPath
    from coxjax._interface.curves import Curves, survfit
    from coxjax._interface.expected import (
        RelativeDeathRate,
        expected_events,
        expected_survival,
        person_years,
        plot_expected,
        relative_death_rate,
    )
    from coxjax._interface.grouped import GroupedFit, grouped
    from coxjax._interface.histories import (
        History,
        HistoryCheck,
        check_history,
        event_history,
        recurrent_events,
        split_followup,
        transition_rows,
    )
    from coxjax._interface.logrank import events_needed, logrank, power_for_events, subjects_needed
    from coxjax._interface.many import coxph_by, screen
    from coxjax._interface.reading import read_table, scan_parquet
    from coxjax._interface.saving import load
    from coxjax._interface.selection import anova, best_subsets, drop1, stepwise
    from coxjax._interface.state_models import FineGrayFit, MultiStateFit, coxph_states, finegray
    from coxjax._interface.states import StateCurves, state_probabilities
    from coxjax._research.losses import (
        cohort_loss,
        cox_loss,
        cumlogsumexp,
        partial_loglik,
        risk_sets,
    )
    from coxjax._research.solve import solve
    from coxjax._research.training import train
    from coxjax._research.uncertainty import parameter_covariance
else:  # hidden from type checkers, which would otherwise accept any name

    def __getattr__(name: str) -> object:
        for module, names in _DEFERRED.items():
            if name in names:
                value = globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
