"""What the subcommands' arguments have in common."""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

from coxjax._files.options import DATE_ORDERS, DECIMAL_MARKS, ReadOptions

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

DATA_HELP = "a CSV, Excel, Parquet, SAS, SPSS or Stata file, or a bundled data set's name"
FORMULA_HELP = "an R formula, in quotes (single ones if it holds ` or $)"
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


class _Once(argparse.Action):
    """Store a value. argparse itself would keep only the last of `--cluster a --cluster b`."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: Any, value: Any, flag: str | None = None
    ) -> None:
        if flag is not None:
            if self.dest in args.typed:
                parser.error(f"{flag} takes one value, but is given twice")
            if value == [] and self.nargs is None:  # what some Pythons make of --flag=--
                parser.error(f"{flag} takes one value, which cannot be --")
            args.typed = args.typed | {self.dest}
        setattr(args, self.dest, value)


def add_command(
    commands: Commands, name: str, summary: str, *examples: str, usage: str | None = None
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        usage=usage,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=epilog(*examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a later option would change what an abbreviation means
    )
    parser.register("action", None, _Once)
    parser.set_defaults(typed=frozenset())
    return parser


def epilog(*examples: str) -> str:
    return "\n  coxjax ".join(["examples:", *examples])


def add_row_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--subset", metavar="CONDITION", help="the rows to use, such as 'age > 45'")
    parser.add_argument("--weights", metavar="COLUMN", help="sampling weights")
    parser.add_argument("--frequencies", metavar="COLUMN", help="how often each row occurs")
    parser.add_argument("--cluster", metavar="COLUMN", help="groups of rows that are correlated")


def add_times(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--times", type=_numbers, action="extend", metavar="T,T,...", help=purpose)


def values(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def add_shared(parser: argparse.ArgumentParser, tables: str | None = None) -> None:
    """The options for reading, output and the cache. `tables` describes those of --table."""
    add = parser.add_argument_group("reading DATA, where its content leaves a doubt").add_argument
    add("--separator", type=_separator, metavar="CHAR", help="between fields; tab for a tab")
    add("--decimal", choices=DECIMAL_MARKS, metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--header", type=int, metavar="LINE", help="the line that names the columns, from 1")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--missing", action="append", metavar="WORD", help="also means missing; may be repeated")
    add("--date-order", choices=DATE_ORDERS, help="of day, month and year")

    group = parser.add_argument_group("output")
    form = group.add_mutually_exclusive_group().add_argument
    form("--csv", dest="form", action="store_const", const="csv", help="one table, as CSV")
    form("--json", dest="form", action="store_const", const="json", help="one JSON object")
    add = group.add_argument
    if tables is not None:
        add("--table", metavar="NAME", help=f"the table for --csv: {tables}")
    add("-o", "--output", type=Path, metavar="FILE", help="write here; .csv or .json sets the form")
    parser.add_argument("--no-cache", action="store_true", help="keep and reuse no compiled code")


def read_options(args: argparse.Namespace) -> ReadOptions:
    given = {field.name: getattr(args, field.name, field.default) for field in fields(ReadOptions)}
    # Older releases of argparse make an empty list of the value in --missing=--.
    words = tuple("--" if word == [] else word for word in args.missing or ())
    return ReadOptions(**given | {"missing": words})  # type: ignore[arg-type]


def refuse(args: argparse.Namespace, why: str, *names: str) -> None:
    """Refuse any of these options that was given, whether it takes one value or collects a list."""
    for name in names:
        if name in args.typed or isinstance(getattr(args, name), list):
            raise ValueError(f"--{name.replace('_', '-')} {why}. Leave it out.")


def number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _numbers(text: str) -> list[float]:
    return [number(part) for part in text.split(",")]


def number_or_name(text: str) -> float | str:
    try:
        return number(text)
    except argparse.ArgumentTypeError:
        return text


def _separator(text: str) -> str:
    return _SEPARATORS.get(text, text)
