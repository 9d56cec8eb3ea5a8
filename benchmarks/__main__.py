"""Run the chosen rows of the chosen topics and print one Markdown table for each topic."""

import argparse
import importlib
import os
import pkgutil
import sys
import time

from benchmarks import peers, report, topics
from benchmarks.measure import Settings


def main() -> int:
    # Some rows run in a second process, which needs its share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ["COXJAX_CACHE"] = "off"  # or a first call would not be the first ever
    known = [module.name for module in pkgutil.iter_modules(topics.__path__)]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time coxjax beside the installed peers. Exits 1 if any answers disagree.",
    )
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"any of: {', '.join(known)}")
    parser.add_argument("-k", metavar="ROW", action="append", help="only rows named like this")
    parser.add_argument("--quick", action="store_true", help="1%% of the rows; judges no target")
    parser.add_argument("--runs", type=int, default=3, help="timed runs at most (default 3)")
    parser.add_argument(
        "--peer", action="append", choices=peers.PEERS, help="replaces each row's usual peers"
    )
    args = parser.parse_args()
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    for name in args.peer or ():
        if not peers.PEERS[name].installed():
            parser.error(f"the peer {name} is not installed")

    chosen = {}
    for topic in args.topics or known:
        if topic not in known:
            parser.error(f"unknown topic {topic!r}; choose from: {', '.join(known)}")
        rows = importlib.import_module(f"{topics.__name__}.{topic}").ROWS
        print(f"{topic} has the rows: {', '.join(rows)}", file=sys.stderr)
        if wanted := {name: rows[name] for name in rows if any(k in name for k in args.k or [""])}:
            chosen[topic] = wanted
    if not chosen:
        parser.error("-k matches no row")

    settings = Settings(args.quick, args.runs, tuple(args.peer or ()))
    print(report.environment())
    agreed = True
    for topic, rows in chosen.items():
        lines = []
        for name, row in rows.items():
            print(f"{topic} {name} ...", end="", file=sys.stderr, flush=True)
            began = time.perf_counter()
            lines += row(settings)
            print(f" {time.perf_counter() - began:.0f} s", file=sys.stderr)
        print(f"\n## {topic}\n\n{report.table(lines, judge=not args.quick)}", flush=True)
        agreed &= not any(line.disagrees for line in lines)
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
