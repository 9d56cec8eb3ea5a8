"""An elastic net's coefficients, and its cross-validated likelihood, against λ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from coxjax._penalties.net.path import Path
from coxjax._plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = 7  # labels along the top


def coefficients(path: Path, names: Sequence[str], ax: Axes | None, named: int) -> Axes:
    """One line for each coefficient that leaves 0. The first to leave have a pen and a name."""
    own, ax = ax is None, style.axes(ax)
    from matplotlib.collections import LineCollection

    order = np.argsort(-path.lambdas, kind="stable")
    lambdas, coefs = path.lambdas[order], path.coefs[order]
    moving = np.flatnonzero(coefs.any(axis=0))
    entry = (coefs[:, moving] != 0).argmax(axis=0)
    moving = moving[np.lexsort((-np.abs(coefs[entry, moving]), entry))]
    marker = "o" if len(lambdas) == 1 else None
    ax.set_xscale("log")
    ax.axhline(0, color=style.GUIDE, linewidth=0.8)
    others = [np.column_stack([lambdas, coefs[:, j]]) for j in moving[named:]]
    ax.add_collection(LineCollection(others, colors="0.78", linewidths=0.6, zorder=1))
    for i, j in enumerate(moving[:named]):
        label = style.legend_label(names[j])
        ax.plot(lambdas, coefs[:, j], label=label, marker=marker, **style.pen(i))
    ax.set_ylabel("Coefficient")
    _frame(ax, path)
    style.legend(ax, own=own)
    return ax


def validation(path: Path, ax: Axes | None) -> Axes:
    """The cross-validated likelihood, in a band of one standard error."""
    assert path.validation is not None
    own, ax = ax is None, style.axes(ax)
    order = np.argsort(path.lambdas)
    lambdas, loglik, se = (
        values[order] for values in (path.lambdas, path.validation.loglik, path.validation.se)
    )
    ax.set_xscale("log")
    ax.fill_between(
        lambdas, loglik - se, loglik + se, color=style.INK, alpha=style.BAND_ALPHA, linewidth=0
    )
    ax.plot(lambdas, loglik, color=style.INK, marker="o", markersize=2.5)
    ax.set_ylabel("Cross-validated log likelihood")
    _frame(ax, path)
    style.legend(ax, own=own)
    return ax


def _frame(ax: Axes, path: Path) -> None:
    """λ falls from left to right. The chosen values are marked, and the models' sizes on top."""
    if path.validation is not None:
        marks = zip(path.chosen(), ("best", "1se"), ("--", ":"), strict=True)
        for i, label, dashes in marks:
            ax.axvline(path.lambdas[i], color=style.GUIDE, linestyle=dashes, lw=1, label=label)
    ax.autoscale_view()
    ax.xaxis.set_inverted(True)
    style.log_ticks(ax)
    ax.set_xlabel("Lambda")
    logs = np.log(path.lambdas)
    spaced = np.linspace(logs.min(), logs.max(), _COUNTS)
    shown = np.unique(np.abs(logs - spaced[:, None]).argmin(axis=1))
    top = ax.secondary_xaxis("top")
    counts = [f"{count:,}" for count in np.count_nonzero(path.coefs[shown], axis=1)]
    top.set_xticks(path.lambdas[shown], counts, fontsize=style.small_font())
    top.set_xticks([], minor=True)
    top.set_xlabel("Nonzero coefficients", fontsize=style.small_font())
