"""Write docs/reference.md from the public signatures and docstrings.

Run `python -m tools.write_reference` after changing either. A test fails if the page is stale.
"""

import ast
import dataclasses
import inspect
import re
import sys
from functools import cache
from pathlib import Path

import coxjax as cj
import coxjax.sklearn

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"

# Every public name, under the page that explains it.
TOPICS = {
    "fitting": "coxph coxph_arrays coxph_by screen CoxFit Test DataError FormulaError "
    "ConvergenceWarning",
    "ties": "clogit grouped GroupedFit",
    "variance": "Resamples",
    "comparing": "anova drop1 stepwise best_subsets",
    "prediction": "concordance brier_score time_dependent_auc",
    "penalties": "coxnet CoxPath",
    "saving": "load",
    "curves": "survfit Curves logrank events_needed power_for_events subjects_needed",
    "histories": "event_history History split_followup recurrent_events transition_rows "
    "check_history HistoryCheck",
    "states": "state_probabilities StateCurves coxph_states MultiStateFit finegray FineGrayFit",
    "expected": "expected_survival expected_events RateTable relative_death_rate "
    "RelativeDeathRate person_years plot_expected",
    "research": "cox_loss risk_sets partial_loglik cumlogsumexp cohort_loss solve train "
    "parameter_covariance sklearn.CoxPH",
    "streaming": "scan_parquet",
    "files": "read_table datasets.load datasets.names datasets.describe datasets.rate_table "
    "datasets.simulate",
}
OPAQUE = {"RiskSets", "ParquetScan"}  # only to be passed on

HEAD = """# Reference

Every public name, after `import coxjax as cj`. Each heading links to the page that explains the
names under it, and `help()` describes each argument. `cj.__version__` is the version. A class
without `cj.` before it is the type of a result, and is not imported by name. Anything else is
private, as are the constructors of results and the insides of `RiskSets` and `ParquetScan`.

`python -m tools.write_reference` writes this page from the code.
"""


def public():
    """Each public object by its name after `cj.`."""
    modules = {"": cj, "datasets.": cj.datasets, "sklearn.": coxjax.sklearn}
    return {
        prefix + name: getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == "coxjax"


def summary(value):
    """The first paragraph of a docstring, safe in a table."""
    assert inspect.getdoc(value), f"{value} has no docstring."
    return " ".join(inspect.getdoc(value).split("\n\n")[0].split()).replace("|", r"\|")


def call(name, function):
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name not in ("self", "cls")
    ]
    return f"{name}{inspect.Signature(bare)}".replace("'", '"')


def members(cls):
    """Public methods and properties, apart from those of a public or a foreign base class."""
    inherited = {name for base in cls.__bases__ if base in public().values() for name in dir(base)}
    found = {}
    for base in reversed(cls.__mro__):
        if is_ours(base):
            found |= {name: getattr(cls, name) for name in vars(base) if not name.startswith("_")}
    return {
        name: member
        for name, member in sorted(found.items())
        if name not in {*fields(cls), *inherited}
        and (inspect.isroutine(member) or isinstance(member, property))
        and (isinstance(member, property) or is_ours(member))
    }


def fields(cls):
    own = [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return [name for name in getattr(cls, "_fields", own) if not name.startswith("_")]


@cache
def annotated_names(module):
    """A module's names, with those that it imports for type checkers only."""
    names = dict(vars(module))
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            exec(ast.unparse(node.body), names)
    return names


def result_class(function):
    """The class of ours that a function returns, if there is one."""
    function = inspect.unwrap(getattr(function, "fget", function))
    result = getattr(function, "__annotations__", {}).get("return")
    if isinstance(result, str):
        result = annotated_names(sys.modules[function.__module__]).get(result)
    return result if inspect.isclass(result) and is_ours(result) else None


def table(entries):
    rows = ["| name | what it does or holds |", "|---|---|"]
    for name, value in entries.items():
        shown = call(name, value) if inspect.isroutine(value) else name
        result = result_class(value)
        gives = "" if result is None else f" Gives `{result.__name__}`."
        rows.append(f"| `{shown}` | {summary(value)}{gives} |")
    return "\n".join(rows)


def describe_class(name, cls):
    parts = [f"### `{name.replace('cj.sklearn', 'coxjax.sklearn')}`", summary(cls)]
    if name.startswith("cj.sklearn."):
        parts.append(
            f"`{call(cls.__name__, cls)}`, after `from coxjax.sklearn import {cls.__name__}`."
        )
    if cls.__name__ in OPAQUE:
        return parts
    if fields(cls):
        parts.append("Fields: " + ", ".join(f"`{each}`" for each in fields(cls)) + ".")
    return [*parts, table(members(cls))] if members(cls) else parts


def render():
    objects = public()
    listed = [name for names in TOPICS.values() for name in names.split()]
    assert sorted(listed) == sorted(objects), f"Put in TOPICS: {set(listed) ^ set(objects)}"
    parts, seen = [HEAD.rstrip()], set(objects.values())
    for page, names in TOPICS.items():
        title = re.match(r"# (.*)", PAGE.with_stem(page).read_text("utf-8"))[1]
        own = {f"cj.{name}": objects[name] for name in names.split()}
        classes = [
            (name, value)
            for name, value in own.items()
            if inspect.isclass(value) and not issubclass(value, Exception)
        ]
        plain = {name: value for name, value in own.items() if (name, value) not in classes}
        parts += [f"## [{title}]({page}.md)", *([table(plain)] if plain else [])]
        pending = list(plain.values())
        while classes or pending:
            if classes:
                name, cls = classes.pop(0)
                parts += describe_class(name, cls)
                pending += [] if cls.__name__ in OPAQUE else members(cls).values()
            elif (result := result_class(pending.pop(0))) is not None and result not in seen:
                seen.add(result)
                classes.append((result.__name__, result))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
