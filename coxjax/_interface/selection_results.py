"""The results of stepwise selection and of the search for the best subsets."""

from dataclasses import dataclass, replace

import pandas as pd

from coxjax._building.selection import Rule, Search
from coxjax._building.selection_terms import OPTIMISM, Candidates, Chosen
from coxjax._building.subsets import Subset
from coxjax._display import Printable, Printout, Table, fixed, listed, p_value
from coxjax._engine.devices import Resident
from coxjax._inference.capabilities import family_features
from coxjax._inference.distributions import Test
from coxjax._inference.fitted import Fitted
from coxjax._interface.fit import CoxFit
from coxjax._interface.fitting import fit_design
from coxjax._options import as_count

_TITLES = {"forward": "Forward", "backward": "Backward", "both": "Stepwise"}
_TEST_COLUMNS = {"statistic": float, "df": int, "p": float}
_STEP_COLUMNS = {"action": str, "term": str, "test": str, **_TEST_COLUMNS, "loglik": float}


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Printable):
    """What `stepwise` chose, and how.

    Attributes:
        fit: The fit of the chosen terms, on the rows and with the options of the full fit.
        residual_test: The joint score test, at `fit`, of all the terms left out.
    """

    fit: CoxFit
    residual_test: Test
    _steps: pd.DataFrame
    _left_out: pd.DataFrame
    _by: str
    _title: str
    _description: tuple[str, ...]
    _remarks: tuple[str, ...]

    @property
    def steps(self) -> pd.DataFrame:
        """A row per step: `action, term, test, statistic, df, p`, and the `loglik` after it.

        Selection by a criterion adds its value after each step, as `aic` or `bic`.
        """
        return self._steps.copy()

    @property
    def left_out(self) -> pd.DataFrame:
        """The score test at `fit` of each term that could enter next: `statistic, df, p`."""
        return self._left_out.set_index("term")

    @property
    def terms(self) -> list[str]:
        """The labels of the chosen terms, the forced ones included, in the full fit's order."""
        return [term.label for term in self.fit._model.sample.terms]

    @property
    def formula(self) -> str | None:
        """The formula of the chosen model; None if the fit was made from arrays."""
        return self.fit._model.recipe.formula

    def _printout(self) -> Printout:
        criterion = [] if self._by == "p" else [self._by]
        rows = [
            [
                f"{'+' if step['action'] == 'enter' else '-'} {step['term']}",
                step["test"].replace("_", " ").replace("wald", "Wald"),
                *(_cells(step["statistic"], step["df"], step["p"]) if step["df"] else [""] * 3),
                *(fixed(step[name]) for name in criterion),
            ]
            for step in self._steps.to_dict("records")
        ]
        header = ["", "test", "chi-squared", "df", "p", *map(str.upper, criterion)]
        outcome = [f"Chosen: {self.formula or ', '.join(self.terms) or 'no terms'}"]
        if self.residual_test.df:
            outcome.append(f"Score test of all the terms left out: {self.residual_test!r}")
        steps = Table(header, rows) if rows else ["No term entered or left."]
        blocks = list(self._description), steps, outcome, [*self._remarks, f"Warning: {OPTIMISM}"]
        return Printout(self._title, blocks)


@dataclass(frozen=True, eq=False, repr=False)
class Subsets(Printable, Resident):
    """The subsets of terms that `best_subsets` found."""

    _candidates: Candidates
    _forced: Chosen
    _found: tuple[Subset, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row per subset, by size and then merit: `size, terms, statistic, df`.

        `size` and the tuple `terms` leave out the forced terms; `statistic` and `df` count them.
        """
        rows = [(s.size, tuple(self._added(s)), s.statistic, s.df) for s in self._found]
        return _frame(rows, {"size": int, "terms": object, "statistic": float, "df": int})

    def refit(self, row: int) -> CoxFit:
        """Fit the subset in a row of `table`, on the rows and with the options of the full fit."""
        if as_count("row", row) >= len(self._found):
            raise ValueError(f"row must be below {len(self._found)}, the length of the table.")
        return _fit_chosen(self._candidates, self._found[row].chosen)

    def _added(self, subset: Subset) -> list[str]:
        return self._candidates.names(subset.chosen - self._forced)

    def _printout(self) -> Printout:
        model = self._candidates.model
        rows = [
            [
                " + ".join(self._added(s)) or "(forced)",
                str(row),
                str(s.size),
                str(s.df),
                fixed(s.statistic),
            ]
            for row, s in enumerate(self._found)
        ]
        return Printout(
            f"Best subsets by the {'' if model.sandwich is None else 'robust '}score statistic",
            [
                _description(self._candidates, self._forced),
                Table(["", "row", "size", "df", "chi-squared"], rows),
                [f"Warning: {OPTIMISM}"],
            ],
        )


def selection_of(search: Search, by: str, start: Chosen) -> Selection:
    """The result of a finished search."""
    candidates, rule, last = search.candidates, search.rule, search.current
    rows = [
        (action, candidates.labels[place], name, test.statistic, test.df, test.p, loglik)
        for action, (place, name, test), loglik, _ in search.steps
    ]
    steps = _frame(rows, _STEP_COLUMNS)
    steps.index = pd.RangeIndex(1, len(steps) + 1, name="step")
    if rule.price is not None:
        steps[by] = -2 * steps["loglik"] + [rule.price * step.df for step in search.steps]
    tests = {candidates.labels[i]: last.score_test(frozenset([i])) for i, _ in search.entries()}
    left_out = [(label, test.statistic, test.df, test.p) for label, test in tests.items()]
    description = _description(candidates, search.forced)
    description += _levels(rule, candidates.model) if by == "p" else []
    description.append(f"Start: {listed(candidates.names(start)) or 'no terms'}")
    remarks = [f"Warning: {doubt}" for doubt in search.doubts]
    if search.cycle is not None:
        remarks.insert(0, f"Stopped: entering {search.cycle} would return to an earlier model.")
    return Selection(
        _fit_chosen(candidates, last.chosen),
        last.score_test(candidates.all - last.chosen),
        steps,
        _frame(left_out, {"term": str, **_TEST_COLUMNS}),
        by,
        f"{_TITLES[rule.direction]} selection by {'p-values' if by == 'p' else by.upper()}",
        tuple(description),
        tuple(remarks),
    )


def _fit_chosen(candidates: Candidates, chosen: Chosen) -> CoxFit:
    model = candidates.model
    options = replace(model.options.for_refits(), robust=model.sandwich is not None)
    declared = model.declared - family_features(model.objective.family)
    return CoxFit(fit_design(candidates.design(chosen), options, None, declared=declared))


def _frame(rows: list[tuple], types: dict[str, type]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _cells(statistic: float, df: int, p: float) -> list[str]:
    return [fixed(statistic), str(df), p_value(p)]


def _description(candidates: Candidates, forced: Chosen) -> list[str]:
    model = candidates.model
    lines = [f"n = {model.n:,}, events = {model.n_events:,}, the same rows in every model"]
    return lines + ([f"Forced: {listed(candidates.names(forced))}"] if forced else [])


def _levels(rule: Rule, model: Fitted) -> list[str]:
    robust = "" if model.sandwich is None else "robust "
    entry = [f"Entry: {robust}score test, p <= {rule.enter:g}"] * (rule.direction != "backward")
    return entry + [f"Removal: {robust}Wald test, p > {rule.stay:g}"] * (
        rule.direction != "forward"
    )
