"""`coxjax curves`: survival curves by group with their log-rank test, or from a saved model."""

import argparse
import io
import os
from pathlib import Path
from typing import Any

import pandas as pd

import coxjax as cj
from coxjax import _display
from coxjax._analyses.curves.record import CONF_TYPES
from coxjax._cli import flags, output
from coxjax._cli.reading import (
    MODEL_HELP,
    load_model,
    new_rows,
    read_data,
    recipe_of,
    row_numbers,
    rows_as_lines,
    with_arguments,
)
from coxjax._errors import warn
from coxjax._files.writing import write_whole
from coxjax._formulas.plan import read_plan
from coxjax._interface.logrank import LogrankTest
from coxjax._reports.plots.style import matplotlib
from coxjax._reports.saving.container import is_saved

EXAMPLES = (
    'curves lung "Surv(time, status) ~ sex" --times 180,365 --plot lung.pdf',
    "curves lung.coxjax patients.csv --label id -o curves.csv",
)
_USAGE = "coxjax curves DATA FORMULA [options]\n       coxjax curves MODEL [DATA] [options]"
_ESTIMATE = ("estimator", "conf_type", "level")
_TABLES = ("curves", "medians", "logrank")
_SUFFIXES = (".pdf", ".svg", ".png")
_DOTS_PER_INCH = 300


def register(commands: flags.Commands) -> None:
    summary = "estimate, compare and plot survival curves, from data or a saved model"
    parser = flags.add_command(commands, "curves", summary, *EXAMPLES, usage=_USAGE)
    add = parser.add_argument
    add("first", metavar="DATA | MODEL", help=f"{flags.DATA_HELP}; or {MODEL_HELP}")
    add(
        "second",
        metavar="FORMULA | DATA",
        nargs="?",
        help=f"{flags.FORMULA_HELP}, with ~ 1 for one curve; or the rows to draw curves for",
    )
    add(
        "--estimator",
        metavar="NAME",
        help="kaplan-meier (the default), nelson-aalen or fleming-harrington; from a model, "
        "breslow, efron or kalbfleisch-prentice",
    )
    add("--conf-type", default="log", choices=CONF_TYPES, help="the limits' scale (default: log)")
    add("--level", default=0.95, type=flags.number, metavar="P", help="their level (default: 0.95)")
    flags.add_row_options(parser)
    add("--id", metavar="COLUMN", help="the subject of each (start, stop] row")
    add("--label", metavar="COLUMN", help="from a model: the name of each row's curve")
    given = "from a model: given no event by this time, or by those in this column"
    add("--given", type=flags.number_or_name, metavar="T", help=given)
    flags.add_times(parser, "also give survival at these times")
    add("--rho", type=flags.number, metavar="R", help="weigh the log-rank test by S(t-)^R")
    add("--plot", type=Path, metavar="FILE", help="draw the curves in a .pdf, .svg or .png file")
    flags.add_shared(parser, "curves (the default), medians or logrank")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    form = output.chosen_form(args, "text")
    name = output.chosen_table(args, form, _TABLES)
    if form == "csv" and name != "curves":
        flags.refuse(args, f"does not change the table {name!r}", "times")
    if form == "csv" and name != "logrank":
        flags.refuse(args, "is for --table logrank", "rho")
    if form == "csv" and name == "logrank" and args.plot is None:
        flags.refuse(args, "does not change the log-rank test", *_ESTIMATE)
    modelled = not _is_formula(args.second)
    args.model, args.data = (args.first, args.second) if modelled else (None, args.first)
    args.formula = None if modelled else args.second
    inputs = {kind: [path] for kind in ("model", "data") if (path := getattr(args, kind))}
    output.check_targets({"--plot": args.plot, "--output": args.output}, inputs)
    if args.plot is not None:
        _check_picture(args.plot)
    curves, test, omitted = (_from_model(args), None, None) if modelled else _from_data(args)
    at = None if args.times is None else curves.at(args.times)

    if form == "json":
        frames = {"medians": curves.quantile(0.5), "at": at, "table": curves.table}
        records = {key: f.to_dict("records") for key, f in frames.items() if f is not None}
        given = flags.values(args, "formula", *_ESTIMATE)
        tested = {"logrank": _describe_test(test, args.rho), "logrank_omitted": omitted}
        text = output.json_text(given | {"notes": curves._record.notes} | tested | records)
    elif form == "csv":
        text = output.csv_text(_table(name, curves, at, test, omitted))
        for note in curves._record.notes:
            if note.endswith("dropped for missing values."):
                output.note(note)
    else:
        weighted = curves._record.weighted
        parts = [curves, None if at is None else _at_text(at, args.level, weighted), test]
        if omitted is not None:
            parts.append(_display.Printout("No log-rank test", [[omitted]]).text())
        text = iter(["\n\n".join(str(part) for part in parts if part is not None) + "\n"])
    if args.plot is not None:
        _write_picture(args.plot, curves)
    output.emit(text, args.output, form)


def _is_formula(text: str | None) -> bool:
    return text is not None and not os.path.exists(text) and ("~" in text or "Surv(" in text)


def _from_data(args: argparse.Namespace) -> tuple["cj.Curves", LogrankTest | None, str | None]:
    flags.refuse(args, "is for curves from a saved model", "label", "given")
    args.estimator = args.estimator or "kaplan-meier"
    formula = with_arguments(args, "strata", args.cluster, args.id)
    others, reading = (args.weights, args.frequencies), flags.read_options(args)
    data = read_data(args.data, formula, *others, options=reading)
    options = flags.values(args, *_ESTIMATE, "subset", "weights", "frequencies", "cluster", "id")
    with rows_as_lines(data):
        return cj.survfit(args.formula, data, **options), *_logrank(args, data)


def _from_model(args: argparse.Namespace) -> "cj.Curves":
    try:
        fit = load_model(args.model, "curves", cj.CoxFit)
    except (ValueError, OSError) as error:
        if is_saved(Path(args.model)):
            raise
        hint = 'For curves from data, give a formula such as "Surv(time, status) ~ 1".'
        raise ValueError(f"{error} {hint}") from None
    flags.refuse(
        args, "is not for a saved model", "weights", "frequencies", "cluster", "rho", "subset"
    )
    if isinstance(fit, cj.FineGrayFit):  # a table has no title to say so
        warn("From a Fine-Gray model, survival stands for 1 - cumulative incidence.", UserWarning)
    recipe = recipe_of(fit)
    args.formula = recipe.formula
    options = flags.values(args, *_ESTIMATE, "given", "id")
    if args.data is None:
        flags.refuse(args, "needs DATA", "id", "label")
        flags.read_options(args).allow("a model without DATA")
        if recipe.plan.covariates or recipe.plan.offsets:
            raise ValueError("This model has covariates. Give DATA with a row for each curve.")
        return fit.survfit(**options)
    if args.id is not None:
        flags.refuse(args, "is not needed with --id, which names the curves", "label")
    response = recipe.plan.response
    times = [node for node in (response.start, response.stop) if node and args.id is not None]
    labels = [name for name in (args.id, args.label) if name is not None]
    data = new_rows(fit, args, strata=True, response=times, values=[args.given], labels=labels)
    data = data.set_axis(row_numbers(data) if args.label is None else _labels(args, data))
    with rows_as_lines(data):
        return fit.survfit(data, **options)


def _labels(args: argparse.Namespace, data: pd.DataFrame) -> pd.Index:
    labels = pd.Index(data[args.label].to_list())
    if labels.hasnans or labels.has_duplicates:
        raise ValueError(f"--label {args.label!r} must have a different value in every row.")
    return labels


def _table(
    name: str,
    curves: "cj.Curves",
    at: pd.DataFrame | None,
    test: LogrankTest | None,
    omitted: str | None,
) -> pd.DataFrame:
    if name == "curves":
        return curves.table if at is None else at
    if name == "medians":
        return curves.quantile(0.5)
    if test is None:
        raise ValueError(f"There is no log-rank test. {omitted or 'It needs data with groups.'}")
    figures = {"statistic": test.statistic, "df": test.df, "p": test.p}
    return output.labelled(test.table, "group").assign(**figures)


def _logrank(args: argparse.Namespace, data: pd.DataFrame) -> tuple[LogrankTest | None, str | None]:
    """The test, or else why the groups have none. Without groups there is neither."""
    plan = read_plan(args.formula, list(data.columns), quiet=True)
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
            return cj.logrank(
                args.formula, data, rho=rho, frequencies=args.frequencies, subset=args.subset
            ), None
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


def _at_text(at: pd.DataFrame, level: float, weighted: bool) -> str:
    percent, risk = f"{100 * level:g}%", "weighted at risk" if weighted else "at risk"
    header = ["", "time", risk, "survival", "se", f"lower {percent}", f"upper {percent}"]
    shown = at[["curve", "time", "n_risk", "survival", "se", "lower", "upper"]]
    rows = [
        [str(curve), f"{time:.15g}", f"{n:,.0f}" if n % 1 == 0 else _display.fixed(n)]
        + [_display.number(value) for value in values]
        for curve, time, n, *values in shown.itertuples(index=False)
    ]
    return _display.Printout("Survival at chosen times", [_display.Cells(header, rows)]).text()


def _check_picture(path: Path) -> None:
    """Refuse, before any work is done, a plot that could not be drawn."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot {str(path)!r} must end in one of {', '.join(_SUFFIXES)}.")
    matplotlib()


def _write_picture(path: Path, curves: Any) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # needs no display
    figure = curves.plot().figure
    try:
        figure.savefig(buffer := io.BytesIO(), format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)
    finally:
        pyplot.close(figure)
    write_whole(path, buffer.getvalue())
