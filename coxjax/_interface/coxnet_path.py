"""The result of `coxnet`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from coxjax._design import Sample
from coxjax._display import Cells, Printable, Printout, counted, fixed, listed, number, size_line
from coxjax._engine.devices import Resident
from coxjax._errors import ConvergenceWarning, warn
from coxjax._fitted.prediction import chunks, linear_predictor
from coxjax._fitted.terms import spline_knots
from coxjax._formulas.evaluate import Functions
from coxjax._interface.members.saving import Saving
from coxjax._options import as_count, check_choice, real_or_nan
from coxjax._penalties.net.path import SATURATED, Path, PathRecord, fit_path
from coxjax._reports.plots.coefficients import draw_path, draw_validation
from coxjax._reports.saving.container import Fields
from coxjax._reports.saving.path import read_path, write_path
from coxjax._typing import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED = 10  # lambdas, beside the chosen ones


class CoxPath(Saving, Printable, Resident):
    """An elastic-net fit at each of a series of λ. Made by `coxnet`.

    Where a method takes `at`, that is a positive λ, or after cross-validation `"best"` or
    `"1se"`. A λ that is not on the path is fitted afresh, not interpolated.
    """

    _KIND = "path"

    def __init__(self, record: PathRecord, sample: Sample | None = None) -> None:
        self._record, self._path, self._sample = record, record.path, sample

    @property
    def lambdas(self) -> Floats:
        """The values of λ: as given, or from the largest down."""
        return self._path.lambdas.copy()

    @property
    def coefs(self) -> pd.DataFrame:
        """A row for each λ and a column for each coefficient, in the data's units."""
        return pd.DataFrame(self._path.coefs, self._index(), list(self._record.names), copy=True)

    @property
    def table(self) -> pd.DataFrame:
        """By λ: `nonzero, loglik, explained, converged`, and with folds `cv_loglik, cv_se`.

        `explained` is the share of the deviance, and `converged` covers the folds' fits too.
        """
        path, validation = self._path, self._path.validation
        columns = {
            "nonzero": np.count_nonzero(path.coefs, axis=1),
            "loglik": path.loglik,
            "explained": path.explained,
            "converged": path.converged,
        }
        if validation is not None:
            columns["converged"] = path.converged & validation.converged
            columns |= {"cv_loglik": validation.loglik, "cv_se": validation.se}
        return pd.DataFrame(columns, self._index(), copy=True)

    @property
    def formula(self) -> str | None:
        """The formula's text."""
        return self._record.recipe.formula

    @property
    def knots(self) -> dict[str, Floats]:
        """The knots of each spline, as for a `CoxFit`."""
        return spline_knots(self._record.recipe)

    @property
    def lambda_best(self) -> float | None:
        """The λ with the highest cross-validated likelihood; None without folds."""
        return self._chosen(0)

    @property
    def lambda_1se(self) -> float | None:
        """The largest λ within one standard error of the best; None without folds."""
        return self._chosen(1)

    def coef_at(self, at: float | str) -> pd.Series:
        """The coefficients at one λ."""
        return pd.Series(self._coef(at), list(self._record.names), name="coef", copy=True)

    def predict(self, newdata: object = None, kind: str = "lp", *, at: float | str) -> pd.Series:
        """Predict at one λ for each row of `newdata` (NaN if incomplete), or for the fitted rows.

        `kind="lp"` gives x·coef + offset, not centred, and `"risk"` its exponential.
        """
        check_choice("kind", kind, ("lp", "risk"))
        coef = self._coef(at)
        if newdata is None:
            sample = self._rows("predict without newdata", "Pass newdata")
            values, index = np.concatenate([x @ coef for _, x in chunks(sample.x)]), sample.index
            values += 0 if sample.offset is None else sample.offset
        else:
            new = self._record.recipe.encode(self._record.recipe.rows(newdata))
            values, index = linear_predictor(new, coef), new.index
        with np.errstate(over="ignore"):
            return pd.Series(np.exp(values) if kind == "risk" else values, index.copy(), name=kind)

    def plot(self, ax: Axes | None = None, *, named: int = 8) -> Axes:
        """Draw each coefficient against λ, with the first `named` to leave 0 in a legend."""
        return draw_path(self._path, self._record.names, ax, as_count("named", named))

    def plot_cv(self, ax: Axes | None = None) -> Axes:
        """Draw the cross-validated likelihood against λ, with one standard error either side."""
        self._need_folds("plot_cv")
        return draw_validation(self._path, ax)

    def _saved(self, curves: bool) -> dict[str, Any]:
        """A path has no sums over risk sets, to keep or to leave out."""
        return write_path(self._record)

    @classmethod
    def _restored(cls, fields: Fields, functions: Functions) -> Self:
        return cls(read_path(fields, functions))

    def _index(self) -> pd.Index:
        return pd.Index(self.lambdas, name="lambda")

    def _chosen(self, which: int) -> float | None:
        path = self._path
        return None if path.validation is None else float(path.lambdas[path.chosen()[which]])

    def _need_folds(self, what: str) -> None:
        if self._path.validation is None:
            raise ValueError(f"{what} needs cross-validation. Fit the path with folds=10, say.")

    def _rows(self, what: str, remedy: str) -> Sample:
        if self._sample is None:
            raise ValueError(
                f"{what} needs the training rows, which a saved path does not hold. {remedy}, or "
                "fit the path again."
            )
        return self._sample

    def _coef(self, at: object) -> Floats:
        path = self._path
        if isinstance(at, str) and at in ("best", "1se"):
            self._need_folds(f"at={at!r}")
            return path.coefs[path.chosen()[at == "1se"]]
        if not 0 < (strength := real_or_nan(at)) < np.inf:
            raise ValueError(f"at must be a positive lambda, 'best' or '1se', not {at!r}.")
        if strength not in path.lambdas:
            nearest = float(path.lambdas[np.abs(path.lambdas - strength).argmin()])
            sample = self._rows(
                f"at={at!r} is not on the path, so it", f"Use one of lambdas, such as {nearest!r}"
            )
            record, lambdas = self._record, np.array([strength])
            path = fit_path(sample, record.ties, record.penalty, lambdas, max_iter=record.max_iter)
            for doubt in doubts(path):
                warn(doubt, ConvergenceWarning)
        return path.coefs[np.argmax(path.lambdas == strength)]

    def _printout(self) -> Printout:
        ratio, path = self._record.penalty.l1_ratio, self._path
        kind = {1.0: "Lasso", 0.0: "Ridge"}.get(ratio, f"Elastic-net (l1_ratio = {ratio:g})")
        warnings = [f"Warning: {doubt}" for doubt in doubts(path)]
        blocks = self._description(), warnings, self._steps(), self._choice()
        return Printout(f"{kind} path of a Cox model", blocks)

    def _description(self) -> list[str]:
        record, (_, factors, standardize) = self._record, self._record.penalty
        more = f", {counted(len(factors), 'coefficient')}, {counted(len(self.lambdas), 'lambda')}"
        size = size_line(record.n, record.n_events, record.n_dropped, more=more)
        lines = [" ".join(str(self._record.recipe.formula).split()), size]
        if record.recipe.strata is not None:
            lines.append(f"Strata: {len(record.recipe.strata):,} ({record.strata_name})")
        lines.append(f"Ties: {record.ties.capitalize()}")
        lines += ["Rows are weighted."] if record.weighted else []
        units = "per standard deviation" if standardize else "in the data's units"
        unequal = ", times each coefficient's factor" if (factors[factors > 0] != 1).any() else ""
        lines.append(f"Penalty: {units}{unequal}")
        for title, columns in (
            ("Unpenalised", np.flatnonzero(factors == 0)),
            ("Redundant, so held at 0", self._path.redundant),
        ):
            if len(columns):
                lines.append(f"{title}: {listed([record.names[j] for j in columns])}")
        return [*lines, *record.notes]

    def _steps(self) -> Cells:
        path, validation = self._path, self._path.validation
        header = ["step", "lambda", "nonzero", "loglik", "explained"]
        marks: dict[int, str] = {}
        if validation is not None:
            header += ["cv loglik", "se", ""]
            best, sparse = path.chosen()
            marks = {best: "best, 1se"} if best == sparse else {best: "best", sparse: "1se"}
        spaced = np.linspace(0, len(path.lambdas) - 1, _PRINTED).round().astype(int)
        rows = []
        for i in sorted({*spaced, *marks}):
            row = [str(i), number(path.lambdas[i]), f"{np.count_nonzero(path.coefs[i]):,}"]
            row += [fixed(path.loglik[i]), f"{path.explained[i]:z.1%}"]
            if validation is not None:
                row += [fixed(validation.loglik[i]), fixed(validation.se[i]), marks.get(i, "")]
            rows.append(row)
        return Cells(header, rows)

    def _choice(self) -> list[str]:
        path, validation = self._path, self._path.validation
        if validation is None:
            return []
        by = "" if validation.cluster is None else f" of whole clusters ({validation.cluster})"
        lines = [f"Cross-validation: {validation.folds:,} folds{by}"]
        for title, i in zip(("the best lambda", "1se"), path.chosen(), strict=True):
            kept = [self._record.names[j] for j in np.flatnonzero(path.coefs[i])]
            lines.append(f"Nonzero at {title}: {listed(kept) or 'none'}")
        if self.lambda_best == path.lambdas.min():
            lines.append("The best lambda is the smallest tried, so a smaller one may be better.")
        return lines


def doubts(path: Path) -> list[str]:
    """What should not be trusted, for the warnings and the printout."""

    def where(flags: Bools) -> str:
        return f"lambda = {listed([number(value) for value in path.lambdas[flags]], 3)}"

    found = []
    if not path.converged.all():
        found.append(
            f"The fit did not converge at {where(~path.converged)}, so those coefficients are "
            "not the minimum. Raise max_iter, or use larger lambdas."
        )
    if path.validation is not None and not path.validation.converged.all():
        found.append(
            f"A fold's fit did not converge at {where(~path.validation.converged)}, so the "
            "cross-validated likelihood there is unsure. Raise max_iter, or use larger lambdas."
        )
    if (saturated := path.explained > SATURATED).any():
        found.append(
            f"The path saturates at {where(saturated)}: it explains over {SATURATED:.0%} of the "
            "deviance, so only the penalty keeps the coefficients finite."
            + (" Smaller lambdas were left out." if path.cut_short else "")
        )
    return found
