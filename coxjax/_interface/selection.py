"""Testing the terms of a fit, and choosing among them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import pandas as pd

from coxjax._analyses.selection import comparing, subsets
from coxjax._analyses.selection.candidates import OPTIMISM, Candidates, Chosen
from coxjax._analyses.selection.stepwise import Rule, Search
from coxjax._analyses.selection.subsets import Candidate
from coxjax._display import Cells, Printable, Printout, fixed, listed, p_value
from coxjax._engine.devices import Resident, beside_result
from coxjax._errors import ConvergenceWarning, warn
from coxjax._fitted.capabilities import Can, family_features
from coxjax._fitted.distributions import Test
from coxjax._fitted.record import Fitted
from coxjax._interface.fit import CoxFit
from coxjax._interface.fitting import fit_design
from coxjax._options import as_count, as_switch, check_choice, real_or_nan
from coxjax._progress import Progress

_TITLES = {"forward": "Forward", "backward": "Backward", "both": "Stepwise"}
_TEST_COLUMNS = {"statistic": float, "df": int, "p": float}
_STEP_COLUMNS = {"action": str, "term": str, "test": str, **_TEST_COLUMNS, "loglik": float}


@beside_result
def anova(fit: CoxFit, *others: CoxFit) -> pd.DataFrame:
    """Likelihood-ratio tests of one fit's terms in turn, or between nested fits.

    With one fit, each term is tested against the model of the terms before it, refitted with the
    fit's own rows, strata, offset, weights and tie rule. With several, each fit is tested against
    its neighbour.

    Returns:
        A row per test, with `statistic`, `df`, `p`, and the `loglik` of the larger model.

    Raises:
        DataError: The fits differ in rows, response, weights, strata or tie rule, or are not
            nested.
        ValueError: A fit is robust or penalised, or stopped short of its maximum.
    """
    models = [_fitted("anova", each) for each in (fit, *others)]
    return comparing.nested(models) if others else comparing.sequential(models[0])


@beside_result
def drop1(fit: CoxFit) -> pd.DataFrame:
    """The likelihood-ratio test of each term, given all the others.

    Each refit keeps the fit's rows, strata, offset, weights and tie rule. A term that an
    interaction contains is not tested.

    Returns:
        A row per term, with `statistic`, `df`, `p`, and the `aic` of the model without it, to set
        beside `fit.aic`.

    Raises:
        ValueError: The fit is robust or penalised, or stopped short of its maximum.
    """
    return comparing.drop_one(_fitted("drop1", fit))


def _fitted(caller: str, fit: object) -> Fitted:
    if not isinstance(fit, CoxFit):
        raise TypeError(f"{caller} takes a Cox fit as each argument, not {type(fit).__name__}.")
    return fit._model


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
        steps = Cells(header, rows) if rows else ["No term entered or left."]
        blocks = list(self._description), steps, outcome, [*self._remarks, f"Warning: {OPTIMISM}"]
        return Printout(self._title, blocks)


@dataclass(frozen=True, eq=False, repr=False)
class Subsets(Printable, Resident):
    """The subsets of terms that `best_subsets` found."""

    _candidates: Candidates
    _forced: Chosen
    _found: tuple[Candidate, ...]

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

    def _added(self, subset: Candidate) -> list[str]:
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
                Cells(["", "row", "size", "df", "chi-squared"], rows),
                [f"Warning: {OPTIMISM}"],
            ],
        )


def _selection_of(search: Search, by: str, start: Chosen) -> Selection:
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


@beside_result
def stepwise(
    fit: CoxFit,
    *,
    direction: str = "both",
    by: str = "p",
    enter: float | None = None,
    stay: float | None = None,
    force: str | Iterable[str] = (),
    start: str | Iterable[str] | None = None,
    progress: bool | None = None,
) -> Selection:
    """Select terms one at a time. P-values and limits after selection are optimistic.

    Every model uses the rows of `fit`. A term's columns move together, and an interaction is
    never in a model without the terms that it contains. Strata and offsets always stay.

    Args:
        fit: The unpenalised fit of all the candidate terms.
        direction: `"forward"`, `"backward"` or `"both"`.
        by: `"p"` enters terms by score tests and removes them by Wald tests, which are robust if
            the fit is. `"aic"` and `"bic"` make the move that lowers the criterion most.
        enter: A term may enter if its p-value is at most this; 0.05 by default.
        stay: A term may leave if its p-value is above this; by default `enter`.
        force: Terms that are in every model, by their labels in `fit.terms`.
        start: The other terms of the first model; by default all going backward, else none.
        progress: Whether to draw a progress bar; by default, for a long search in a terminal or
            notebook.

    Returns:
        A result with `steps`, `terms`, `formula`, `fit`, `left_out` and `residual_test`.

    Warns:
        ConvergenceWarning: A model on the way had no finite maximum, or could not test a term.

    Example:
        >>> import coxjax as cj
        >>> full = cj.coxph("Surv(time, status) ~ age + sex + ph.ecog", cj.datasets.load("lung"))
        >>> cj.stepwise(full).formula
        'Surv(time, status) ~ sex + ph.ecog'
    """
    candidates = _candidates("stepwise", fit)
    rule = _rule(candidates, direction, by, enter, stay)
    forced = candidates.named("force", force)
    if start is None:
        first = candidates.all if direction == "backward" else forced
    else:
        first = forced | candidates.named("start", start)
    with Progress("Selecting", unit="models", show=as_switch("progress", progress)) as bar:
        search = Search(candidates, rule, forced, first, bar.advance)
    for doubt in search.doubts:
        warn(doubt, ConvergenceWarning)
    return _selection_of(search, by, first)


@beside_result
def best_subsets(
    fit: CoxFit,
    *,
    best: int = 3,
    max_size: int | None = None,
    force: str | Iterable[str] = (),
    progress: bool | None = None,
) -> Subsets:
    """Rank the subsets of a fit's terms by their global score statistic, robust if the fit is.

    Every subset that keeps the hierarchy of interactions is tried, on the rows of `fit`. More
    than 2,097,152 subsets, which is all those of 21 terms, are refused.

    Args:
        fit: The unpenalised fit of all the candidate terms.
        best: How many subsets of each size to report.
        max_size: The most terms in a subset, not counting those forced; by default, all.
        force: Terms that are in every subset, by their labels in `fit.terms`.
        progress: Whether to draw a progress bar; by default, for a long search in a terminal or
            notebook.

    Returns:
        A result with a `table` of the subsets, and `refit(row)` to fit one of them.
    """
    candidates = _candidates("best_subsets", fit)
    if not as_count("best", best):
        raise ValueError("best must be at least 1.")
    forced = candidates.named("force", force)
    size = len(candidates.all - forced)
    size = size if max_size is None else min(size, as_count("max_size", max_size))
    total = subsets.count_subsets(candidates, forced, size) - (not forced)
    show = as_switch("progress", progress)
    with Progress("Scoring", unit="subsets", total=total, show=show) as bar:
        found = subsets.best_subsets(candidates, forced, best, size, bar.advance)
    return Subsets(candidates, forced, tuple(found))


def _candidates(function: str, fit: object) -> Candidates:
    if not isinstance(fit, CoxFit):
        raise ValueError(
            f"{function} takes the coxph fit of all the candidate terms, not {type(fit).__name__}."
        )
    return Candidates(fit._model)


def _rule(candidates: Candidates, direction: str, by: str, enter: object, stay: object) -> Rule:
    check_choice("direction", direction, ("forward", "backward", "both"))
    check_choice("by", by, ("p", "aic", "bic"))
    model = candidates.model
    if by != "p":
        model.require(Can.CRITERIA)
    for option, value, idle in (("enter", enter, "backward"), ("stay", stay, "forward")):
        if value is not None and (by != "p" or direction == idle):
            cause = f"direction={direction!r}" if by == "p" else f"by={by!r}"
            raise ValueError(f"{option} has no effect with {cause}. Leave it out.")
    entry = _level("enter", enter, 0.05)
    price = {"p": None, "aic": 2.0, "bic": math.log(model.n_events)}[by]
    return Rule(direction, entry, _level("stay", stay, entry), price)


def _level(option: str, value: object, default: float) -> float:
    if value is None:
        return default
    if not 0 < (number := real_or_nan(value)) <= 1:
        raise ValueError(f"{option} must be above 0 and at most 1, such as 0.05, not {value!r}.")
    return number
