"""Figures of a fit. They need matplotlib, which is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from coxjax._fitted.record import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """Each single plot draws on `ax`, or on a new figure, and returns the Axes."""

    _model: Fitted

    def plot_effect(
        self,
        term: str,
        ax: Axes | None = None,
        *,
        reference: Any = None,
        level: float = 0.95,
        rug: bool = True,
    ) -> Axes:
        """Draw the hazard ratio along one variable, with pointwise limits, on a log axis.

        All the terms in that variable count, so `age + I(age^2)` is one curve. A frailty's groups
        are drawn in the order of their effects.

        Args:
            term: The name of a column, or a term as the formula has it.
            ax: Where to draw; by default a new figure.
            reference: The value whose ratio is 1; by default the median, or the first level.
            level: The confidence level.
            rug: Whether to mark the fitted rows' values, or to count the rows of each level.
        """
        from coxjax._reports.plots.coefficients import draw_effect

        return draw_effect(self._model, term, ax, reference=reference, level=level, rug=rug)

    def plot_forest(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        names: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        figures: bool = True,
    ) -> Axes:
        """Draw each hazard ratio with its Wald limits on a log axis.

        A spline or polynomial has no one ratio, so it gets a single row with the Wald test of all
        its coefficients. `plot_effect` draws it.

        Args:
            ax: Where to draw; by default a new figure.
            level: The confidence level.
            names: The coefficients or curves to show, from the top down; by default all.
            labels: Other names for some of them.
            figures: Whether to print the ratios, limits and p-values at the right.
        """
        from coxjax._reports.plots.coefficients import draw_forest

        return draw_forest(
            self._model, ax, level=level, names=names, labels=labels, figures=figures
        )

    def plot_survival(
        self,
        by: str | ArrayLike | None = None,
        ax: Axes | None = None,
        *,
        kind: str = "survival",
        bands: bool = False,
        level: float = 0.95,
        at_risk: bool | None = None,
        legend: bool = True,
        labels: Sequence[str] | None = None,
        colors: Sequence[Any] | None = None,
        ticks: ArrayLike | None = None,
    ) -> Axes:
        """Draw each group's Kaplan-Meier curve over what the model predicts for its rows.

        Args:
            by: The groups: a column name, or one value per input row. None makes one group.
            ax: Where to draw; by default a new figure.
            kind: `"survival"`, `"events"` or `"log-log"`, as in `Curves.plot`.
            bands: Whether to shade the pointwise limits of Kaplan-Meier, at confidence `level`.
            at_risk, legend, labels, colors, ticks: As in `Curves.plot`.
        """
        from coxjax._reports.plots.curves import draw_agreement

        return draw_agreement(
            self._model,
            by,
            ax,
            kind=kind,
            bands=bands,
            level=level,
            at_risk=at_risk,
            legend=legend,
            labels=labels,
            colors=colors,
            ticks=ticks,
        )

    def plot_martingale(
        self,
        against: str | ArrayLike,
        ax: Axes | None = None,
        *,
        by: str | ArrayLike | None = None,
        span: float = 2 / 3,
        log: bool = False,
        points: bool = True,
    ) -> Axes:
        """Draw martingale residuals against a covariate, with a smooth that should stay near 0.

        The smooth is lowess without robust iterations, under the fit's weights and frequencies.
        A factor, or a covariate with at most six values, gets a mean for each value.

        Args:
            against: Any column of the data, a variable of the formula such as `"log(bili)"`, or
                one value per input row. Rows where it is missing are left out.
            ax: Where to draw; by default a new figure.
            by: Sum the residuals within these groups, in each of which `against` has one value.
            span: The share of the data that each point of the smooth uses.
            log: Whether the axis, and the smooth, are in the covariate's logarithm.
            points: False draws the smooth alone.
        """
        from coxjax._reports.plots import residuals

        return residuals.martingale(
            self._model, against, ax, by=by, span=span, log=log, points=points
        )

    def plot_cox_snell(self, ax: Axes | None = None) -> Axes:
        """Draw the cumulative hazard of the Cox-Snell residuals, which should follow the diagonal.

        A (start, stop] row enters at its cumulative hazard by `start`. The line is pale where fewer
        than 10 rows remain.
        """
        from coxjax._reports.plots import residuals

        return residuals.cox_snell(self._model, ax)

    def plot_deviance(
        self,
        against: str | ArrayLike | None = None,
        ax: Axes | None = None,
        *,
        by: str | ArrayLike | None = None,
        extremes: int = 3,
    ) -> Axes:
        """Draw deviance residuals: high for an early event, low for long survival at high risk.

        Args:
            against: As in `plot_martingale`; by default the linear predictor.
            ax: Where to draw; by default a new figure.
            by: Draw a point for each of these groups, such as subjects, and not for each row.
            extremes: How many of the largest to name, by the data's index or by their group.
        """
        from coxjax._reports.plots import residuals

        return residuals.deviance(self._model, against, ax, by=by, extremes=extremes)

    def plot_dfbeta(
        self,
        name: str | None = None,
        ax: Axes | None = None,
        *,
        against: str | ArrayLike | None = None,
        by: str | ArrayLike | None = None,
        kind: str = "dfbetas",
        extremes: int = 3,
    ) -> Axes:
        """Draw about how far a coefficient would fall if each row were left out.

        Args:
            name: A coefficient or a term; by default all. Of several coefficients, each row shows
                the one that it moves most.
            ax: Where to draw; by default a new figure.
            against: As in `plot_martingale`; by default the row's position in the data.
            by, extremes: As in `plot_deviance`.
            kind: `"dfbetas"`, in model-based standard errors, or `"dfbeta"`, in the units of one
                coefficient.
        """
        from coxjax._reports.plots import residuals

        return residuals.dfbeta(
            self._model, name, ax, against=against, by=by, kind=kind, extremes=extremes
        )

    def plot_checks(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        by: str | ArrayLike | None = None,
        extremes: int = 3,
    ) -> Figure:
        """Draw an overview on a new Figure: fit and outliers, then each term's form, β(t) and pull.

        A fit that `ph_test` refuses has no β(t), and a footnote gives the reason.

        Args:
            terms: The labels of up to 20 terms; by default the first six.
            by, extremes: As in `plot_deviance`, for the panels of outliers and influence.
        """
        from coxjax._reports.plots.residuals import draw_overview

        return draw_overview(self._model, terms, by=by, extremes=extremes)
