"""`coxjax predict`: what a saved model says about each row of a file."""

import argparse
from typing import Any

import pandas as pd

import coxjax as cj
from coxjax._cli import flags, output
from coxjax._cli.reading import (
    MODEL_HELP,
    load_model,
    new_rows,
    recipe_of,
    row_numbers,
    rows_as_lines,
)

EXAMPLES = (
    "predict lung.coxjax patients.csv --keep id --times 180,365 -o survival.csv",
    "predict lung.coxjax patients.csv --kind risk --json",
)


def register(commands: flags.Commands) -> None:
    summary = "predict for each row of a file, from a saved model"
    parser = flags.add_command(commands, "predict", summary, *EXAMPLES)
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add("data", metavar="DATA", help=flags.DATA_HELP)
    add(
        "--kind",
        action="append",
        choices=("lp", "risk", "expected"),
        help="the linear predictor, its exponential or the expected events; may be repeated "
        "(default: lp and risk, or nothing with --times)",
    )
    flags.add_times(parser, "give survival at these times")
    given = "survival given no event by this time, or by those in this column"
    add("--given", type=flags.number_or_name, metavar="T", help=given)
    add("--keep", action="append", metavar="COLUMN", help="copy this column; may be repeated")
    add(
        "--at",
        type=flags.number_or_name,
        metavar="LAMBDA",
        help="for an elastic-net path: best, 1se or a lambda on the path",
    )
    flags.add_shared(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    form = output.chosen_form(args, "csv")
    output.check_targets({"--output": args.output}, {"model": [args.model], "data": [args.data]})
    fit = load_model(args.model, "predict", cj.CoxFit, cj.CoxPath)
    _check_options(args, fit)
    kinds = list(dict.fromkeys(args.kind or (() if args.times else ("lp", "risk"))))
    keep, expected = list(dict.fromkeys(args.keep or ())), "expected" in kinds
    data = new_rows(
        fit,
        args,
        strata=expected or bool(args.times),
        response=recipe_of(fit).plan.response.variables if expected else (),
        values=[args.given],
        labels=keep,
    )
    with rows_as_lines(data):
        predicted = _predictions(fit, data, kinds, args)
    for name in keep:
        if name in predicted:
            raise ValueError(f"--keep {name!r} has the name of a prediction. Rename that column.")
    numbers = row_numbers(data)
    first = str(numbers.name)
    while first in keep:  # such as a line of therapy
        first += "_"
    columns = {first: numbers} | {name: data[name].array for name in keep}
    table = pd.DataFrame(columns | predicted)
    if form == "csv":
        output.emit(output.csv_text(table), args.output, form)
    else:
        output.emit(output.json_text({"predictions": table.to_dict("records")}), args.output, form)


def _check_options(args: argparse.Namespace, fit: "cj.CoxFit | cj.CoxPath") -> None:
    if args.times is None:
        flags.refuse(args, "is for survival at --times", "given")
    if not isinstance(fit, cj.CoxPath):
        flags.refuse(args, "is for an elastic-net path, which this model is not", "at")
        return
    flags.refuse(args, "needs a baseline hazard, which an elastic-net path lacks", "times")
    if args.at is None:
        raise ValueError("An elastic-net path needs --at: best, 1se or a value of lambda.")


def _predictions(
    fit: Any, data: pd.DataFrame, kinds: list[str], args: argparse.Namespace
) -> dict[str, Any]:
    at = {} if args.at is None else {"at": args.at}
    columns = {kind: fit.predict(data, kind, **at).to_numpy() for kind in kinds}
    if args.times:
        times = list(dict.fromkeys(args.times))
        survival = fit.predict_survival(data, times, given=args.given).to_numpy()
        # One minus a Fine-Gray incidence counts those who had a competing event as survivors.
        competing = isinstance(fit, cj.FineGrayFit)
        name, values = ("incidence", 1 - survival) if competing else ("survival", survival)
        for time, column in zip(times, values.T, strict=True):
            columns[f"{name}_{repr(time).removesuffix('.0')}"] = column
    return columns
