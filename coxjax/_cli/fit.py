"""`coxjax fit`: fit a Cox model and print its summary."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import coxjax as cj
from coxjax._cli import flags, output
from coxjax._cli.reading import read_or_scan, rows_as_lines, with_arguments
from coxjax._display import dropped, listed

EXAMPLES = (
    'fit lung "Surv(time, status) ~ age + sex" --save lung.coxjax',
    'fit trial.xlsx "Surv(exit - entry, died) ~ arm + strata(site)" --csv',
    'fit cgd "Surv(tstart, tstop, status) ~ treat" --cluster id --bootstrap 2000',
)
_TABLES = ("coefficients", "tests", "terms", "baseline", "frailties", "bootstrap")


def register(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "fit", "fit a Cox model and print its summary", *EXAMPLES)
    add = parser.add_argument
    add("data", metavar="DATA", nargs="+", help=f"{flags.DATA_HELP}; or Parquet files and folders")
    add("formula", metavar="FORMULA", help=flags.FORMULA_HELP)
    add(
        "--ties",
        default="efron",
        metavar="RULE",
        help="efron (the default), breslow, discrete or marginal",
    )
    flags.add_row_options(parser)
    add(
        "--robust",
        action=argparse.BooleanOptionalAction,
        help="the sandwich variance (the default with a cluster or fractional weights)",
    )
    add("--firth", action="store_true", help="Firth's correction, for finite coefficients")
    add("--bootstrap", type=int, metavar="N", help="refit N resamples of the clusters, else rows")
    add("--seed", type=int, metavar="S", help="make the bootstrap repeatable")
    add(
        "--stream",
        action=argparse.BooleanOptionalAction,
        help="read Parquet files a piece at a time (the default if they are large)",
    )
    add("--scratch", metavar="FOLDER", help="stream, with temporary files here")
    add("--save", type=Path, metavar="FILE", help="keep the model in this file")
    add(
        "--no-curves",
        action="store_true",
        help="leave out the sums over risk sets, which predicting survival needs",
    )
    flags.add_shared(parser, f"{_TABLES[0]} (the default), {', '.join(_TABLES[1:])}")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    if args.bootstrap is None and args.seed is not None:
        raise ValueError("--seed is for the bootstrap. Add --bootstrap N, or leave it out.")
    if args.bootstrap is not None and args.bootstrap < 2:
        raise ValueError(f"--bootstrap needs at least 2 replicates, not {args.bootstrap}.")
    if args.no_curves and args.save is None:
        raise ValueError("--no-curves is for a saved model. Add --save FILE, or leave it out.")
    form = output.chosen_form(args, "text")
    name = output.chosen_table(args, form, _TABLES)
    if form == "csv" and (name == "bootstrap") != bool(args.bootstrap):
        raise ValueError("With CSV output, --bootstrap N and --table bootstrap go together.")
    output.check_targets({"--save": args.save, "--output": args.output}, {"data": args.data})
    formula = with_arguments(args, "cluster", args.cluster)
    others, reading = (args.weights, args.frequencies), flags.read_options(args)
    data = read_or_scan(
        args.data, formula, *others, stream=args.stream, scratch=args.scratch, options=reading
    )
    names = ("ties", "weights", "frequencies", "cluster", "robust", "firth", "subset")
    with rows_as_lines(data):
        fit = cj.coxph(args.formula, data, **flags.values(args, *names))
        resamples = fit.bootstrap(args.bootstrap, seed=args.seed) if args.bootstrap else None
    if form == "json":
        extra = {} if resamples is None else {"bootstrap": _describe_bootstrap(resamples)}
        given = flags.values(args, "formula", "ties", "firth")
        given |= {} if args.subset is None else {"subset": args.subset}
        text = output.json_text(given | _describe_fit(fit) | extra)
    elif form == "csv":
        text = output.csv_text(_table(name, fit, resamples))
        _note_omissions(fit)
    else:
        text = iter([f"{fit}\n" if resamples is None else f"{fit}\n\n{resamples}\n"])
    if args.save is not None:
        fit.save(args.save, curves=not args.no_curves)
    output.emit(text, args.output, form)


def _note_omissions(fit: "cj.CoxFit") -> None:
    if fit.n_dropped:
        output.note(dropped(fit.n_dropped))
    if redundant := list(fit.coef.index[fit.coef.isna()]):
        output.note(f"Redundant, so not estimated: {listed(redundant)}.")


def _table(name: str, fit: "cj.CoxFit", resamples: "cj.Resamples | None") -> pd.DataFrame:
    if name == "baseline":
        return fit.baseline_hazard()
    if name == "tests":
        return output.labelled(fit.tests, "test")
    if name == "terms":
        return output.labelled(fit.terms, "term")
    if name == "frailties":
        if not (terms := _describe_frailties(fit).get("frailties")):
            raise ValueError("--table frailties needs a frailty() term in the formula.")
        rows = [(term, *pair) for term, effects in terms.items() for pair in effects.items()]
        return pd.DataFrame(rows, columns=["term", "group", "log_frailty"])
    return output.labelled((fit if resamples is None else resamples).summary(), "name")


def _describe_fit(fit: "cj.CoxFit") -> dict[str, Any]:
    model_cov = fit.model_cov
    return {
        "n": fit.n,
        "n_events": fit.n_events,
        "n_dropped": fit.n_dropped,
        "converged": fit.converged,
        "iterations": fit.iterations,
        "infinite": fit.infinite,
        "loglik": fit.loglik,
        "loglik_init": fit.loglik_init,
        "robust": "robust_score" in fit.tests.index,
        "coefficients": fit.summary(),
        "model_se": dict(zip(model_cov.index, np.sqrt(np.diag(model_cov)), strict=True)),
        "terms": fit.terms,
        "tests": fit.tests,
        **_describe_frailties(fit),
    }


def _describe_frailties(fit: "cj.CoxFit") -> dict[str, Any]:
    effects = fit.frailties
    if effects.empty:
        return {}
    terms: dict[str, dict[str, float]] = {}
    for key, value in zip(effects.index, effects, strict=True):
        term, group = key if effects.index.nlevels > 1 else (effects.index.name, key)
        terms.setdefault(str(term), {})[str(group)] = value
    return {"frailties": terms, "integrated_loglik": fit.integrated_loglik}


def _describe_bootstrap(resamples: "cj.Resamples") -> dict[str, Any]:
    converged = np.asarray(resamples.converged)
    return {
        "replicates": len(converged),
        "failed": np.count_nonzero(~converged),
        "seed": resamples.seed,
        "coefficients": resamples.summary(),
    }
