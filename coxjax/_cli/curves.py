"""`coxjax curves`: survival curves by group, their log-rank test and their plot."""

import argparse
import io
import math
from pathlib import Path
from typing import Any

import pandas as pd

import coxjax as cj
from coxjax import _display
from coxjax._cli.output import print_json, write_whole
from coxjax._cli.reading import read_data, rows_as_lines
from coxjax._curves.estimators import ESTIMATORS
from coxjax._curves.intervals import CONF_TYPES
from coxjax._design.plan import read_plan
from coxjax._interface.logrank import LogrankTest
from coxjax._plots.style import matplotlib

_PLOT_SUFFIXES = (".pdf", ".svg", ".png")
_DOTS_PER_INCH = 300


def register(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "curves",
        help="estimate, compare and plot survival curves",
        description="Estimate a survival curve for each group, and test whether they differ.",
        epilog='example: coxjax curves lung "Surv(time, status) ~ sex" --plot lung.pdf',
    )
    add = parser.add_argument
    add("data", metavar="DATA", help="a CSV or Parquet file, or a bundled data set")
    add("formula", metavar="FORMULA", help="an R formula, in quotes; ~ 1 for one curve")
    add("--estimator", default="kaplan-meier", choices=ESTIMATORS, help="default: %(default)s")
    add("--conf-type", default="log", choices=CONF_TYPES, help="the limits' scale (default: log)")
    add("--level", default=0.95, type=_number, metavar="P", help="their level (default: 0.95)")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--frequencies", metavar="COLUMN", help="how often each row occurs")
    add("--cluster", metavar="COLUMN", help="groups of rows that are correlated")
    add("--id", metavar="COLUMN", help="the subject of each (start, stop] row")
    add("--times", type=_numbers, action="extend", metavar="T,T,...", help="print survival then")
    add("--rho", type=_number, metavar="R", help="weigh the log-rank test by S(t-)^R")
    add("--plot", type=Path, metavar="FILE", help="draw the curves in a .pdf, .svg or .png file")
    add("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if args.plot is not None:
        _check_plot(args.plot, Path(args.data))
    # A strata() term makes the reader take that column as labels, such as 7 and 7b.
    terms = "".join(f" + strata(`{name}`)" for name in (args.cluster, args.id) if name is not None)
    data = read_data(args.data, args.formula + terms, args.weights, args.frequencies)
    options = {key: getattr(args, key) for key in ("estimator", "conf_type", "level")}
    columns = {key: getattr(args, key) for key in ("weights", "frequencies", "cluster", "id")}
    with rows_as_lines(data):
        curves = cj.survfit(args.formula, data, **options, **columns)
        test, omitted = _logrank(args, data)
    at = None if args.times is None else curves.at(args.times)
    if args.plot is not None:
        write_whole(args.plot, _picture(curves, args.plot.suffix[1:].lower()))

    if args.json:
        frames = {"medians": curves.quantile(0.5), "at": at, "table": curves.table}
        records = {key: f.to_dict("records") for key, f in frames.items() if f is not None}
        tested = {"logrank": _describe_test(test, args.rho), "logrank_omitted": omitted}
        print_json({"formula": args.formula, **options, **tested, **records})
        return
    parts = [curves, None if at is None else _at_text(at, args.level), test]
    if omitted is not None:
        parts.append(_display.Printout("No log-rank test", [[omitted]]).text())
    print(*(part for part in parts if part is not None), sep="\n\n")


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _numbers(text: str) -> list[float]:
    return [_number(part) for part in text.split(",")]


def _logrank(args: argparse.Namespace, data: pd.DataFrame) -> tuple[LogrankTest | None, str | None]:
    """The test, or else why the groups have none. Without groups there is neither."""
    plan = read_plan(args.formula, list(data.columns))
    reason = None
    if plan.covariates and any(
        given is not None for given in (args.weights, args.cluster, args.id, plan.cluster)
    ):
        reason = (
            "The test takes rows as independent and unweighted. With weights or clusters, use the "
            "robust score test of `coxjax fit --robust`, with the groups as a factor."
        )
    elif plan.covariates:
        try:
            rho = args.rho or 0
            return cj.logrank(args.formula, data, rho=rho, frequencies=args.frequencies), None
        except cj.DataError as error:  # one group, too many, or no events: the curves still stand
            reason = str(error)
    if args.rho is not None:
        why = reason or "The formula has no groups outside strata()."
        raise ValueError(f"--rho is for the log-rank test, which cannot be made. {why}")
    return None, reason


def _describe_test(test: LogrankTest | None, rho: float | None) -> dict[str, Any] | None:
    if test is None:
        return None
    figures = {"statistic": test.statistic, "df": test.df, "p": test.p}
    return {**figures, "rho": rho or 0.0, "table": test.table}


def _at_text(at: pd.DataFrame, level: float) -> str:
    percent = f"{100 * level:g}%"
    header = ["", "time", "at risk", "survival", "se", f"lower {percent}", f"upper {percent}"]
    shown = at[["curve", "time", "n_risk", "survival", "se", "lower", "upper"]]
    rows = [
        [str(curve), f"{time:.15g}", f"{n:,.0f}" if n % 1 == 0 else _display.fixed(n)]
        + [_display.number(value) for value in values]
        for curve, time, n, *values in shown.itertuples(index=False)
    ]
    return _display.Printout("Survival at chosen times", [_display.Table(header, rows)]).text()


def _check_plot(path: Path, data: Path) -> None:
    """Refuse, before any work is done, a plot that could not or must not be written."""
    name = repr(str(path))
    if path.exists() and data.exists() and path.samefile(data):
        raise ValueError(f"--plot {name} is the data file. Choose another name.")
    if path.suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"--plot {name} must end in one of {', '.join(_PLOT_SUFFIXES)}.")
    if path.exists() and not path.is_file():
        raise ValueError(f"--plot {name} is there already, and is not a file. Choose another name.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {name} is in a folder that does not exist.")
    try:
        matplotlib()
    except ImportError as error:
        raise ValueError(str(error)) from None


def _picture(curves: "cj.Curves", form: str) -> bytes:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # needs no display
    figure: Any = curves.plot().figure
    try:
        figure.savefig(buffer := io.BytesIO(), format=form, dpi=_DOTS_PER_INCH)
    finally:
        pyplot.close(figure)
    return buffer.getvalue()
