"""Analyses ask what a fit can do. Few places may ask what kind of fit it is.

`python -m tests.test_architecture FOLDER` lists those places in any copy of the package.
"""

import ast
import re
import sys
from pathlib import Path

import coxjax as cj

MOST_BRANCHES = 20
# A fit's penalties, model, tie rule or place. Options, terms and the variance are not kinds.
KINDS = {
    *("penalised", "subdistribution", "matched", "sets_are_units", "exact", "event_sums"),
    *("risk_sets", "unlike_plain", "rowless", "streamed", "passes", "holds_rows", "features"),
}
CLASSES = r"Likelihood|Passes|Joint|Family|RunningSums|TimeTerms|Stacked|\b(Cox|Exact|Files)\b"


def asks_the_kind(node):
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".penalises"):
        return True
    if isinstance(node, ast.Attribute):  # a plan's are the terms of a formula
        if ast.unparse(node).endswith("penalties.terms"):  # which a plain fit has none of
            return True
        return node.attr in KINDS and not ast.unparse(node.value).endswith("plan")
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
        return bool(re.search(CLASSES, ast.unparse(node.args[1])))
    return isinstance(node, ast.Name) and node.id in ("penalised", "matched")


def deciding(node):
    """The parts of a condition on whose value it turns: not what is only looked into."""
    yield node
    if isinstance(node, ast.BoolOp | ast.UnaryOp | ast.Compare | ast.NamedExpr):
        for child in ast.iter_child_nodes(node):
            yield from deciding(child)


def branches(source):
    """The line of each `if`, `while`, `and` and `or` that asks the kind. One line counts once."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        conditions = [node] if isinstance(node, ast.BoolOp) else getattr(node, "ifs", [])
        if isinstance(node, ast.If | ast.IfExp | ast.While):
            conditions = [node.test]
        found |= {test.lineno for test in conditions if any(map(asks_the_kind, deciding(test)))}
    return sorted(found)


def places(root):
    files = [path for path in sorted(root.rglob("*.py")) if path.name != "capabilities.py"]
    return [f"{path}:{line}" for path in files for line in branches(path.read_text("utf-8"))]


def test_the_count_sees_each_way_of_asking():
    asking = """\
if model.penalised is None: pass
a = 1 if Feature.EXACT in model.features else 2
b = model.rowless or held
c = [x for x in y if not isinstance(x, FilePasses)]
if model.can(Can.ROWS) and model.passes.unit: pass
"""
    assert branches(asking) == [1, 2, 3, 4]


def test_few_places_ask_the_kind_of_a_fit():
    found = places(Path(cj.__file__).parent)
    assert len(found) <= MOST_BRANCHES, "Ask for a capability instead:\n" + "\n".join(found)


if __name__ == "__main__":
    print(*places(Path(sys.argv[1])), sep="\n")
