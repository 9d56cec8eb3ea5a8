"""`coxjax fit`: fit a Cox model and print its summary."""

import argparse

import coxjax as cj
from coxjax._cli.output import print_json
from coxjax._cli.reading import read_data, rows_as_lines


def register(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "fit",
        help="fit a Cox model",
        description="Fit a Cox proportional hazards model and print its summary.",
        epilog='example: coxjax fit lung "Surv(time, status) ~ age + sex"',
    )
    parser.add_argument("data", metavar="DATA", help="a CSV file, or a bundled data set's name")
    parser.add_argument("formula", metavar="FORMULA", help="an R formula, in quotes")
    parser.add_argument(
        "--ties", default="efron", metavar="RULE", help="efron (the default) or breslow"
    )
    parser.add_argument("--weights", metavar="COLUMN", help="sampling weights")
    parser.add_argument("--frequencies", metavar="COLUMN", help="how often each row occurs")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    data = read_data(args.data, args.formula, args.weights, args.frequencies)
    with rows_as_lines(data):
        fit = cj.coxph(
            args.formula, data, ties=args.ties, weights=args.weights, frequencies=args.frequencies
        )
    if not args.json:
        print(fit)
        return
    print_json(
        {
            "formula": args.formula,
            "ties": args.ties,
            "n": fit.n,
            "n_events": fit.n_events,
            "n_dropped": fit.n_dropped,
            "converged": fit.converged,
            "iterations": fit.iterations,
            "infinite": fit.infinite,
            "loglik": fit.loglik,
            "loglik_init": fit.loglik_init,
            "coefficients": fit.summary(),
            "tests": fit.tests,
        }
    )
