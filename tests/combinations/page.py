"""The tables of docs/combinations.md. `python -m tests.combinations.page` prints them."""

from tests.combinations.analyses import ANALYSES
from tests.combinations.models import FEATURES
from tests.combinations.refusals import REFUSALS, refusals

NAMES = {
    "breslow": "Breslow",
    "start": "(start, stop]",
    "offset": "offsets",
    "cluster": "clusters",
    "ridge": "`ridge`",
    "spline": "`pspline`",
    "frailty": "`frailty`",
    "penalty": "`penalty=`",
    "firth": "Firth",
}
# The features of one column must have the same cells.
COLUMNS = {
    "plain": ("breslow", "strata", "start", "offset", "frequencies"),
    "exact ties": ("discrete", "marginal"),
    "weights": ("weights",),
    "clusters": ("cluster",),
    "penalties": ("ridge", "spline", "penalty"),
    "frailty": ("frailty",),
    "Firth": ("firth",),
    "streaming": ("streaming",),
}
SINGLE = [refusal for refusal in REFUSALS if not refusal.beside]


def _table(header, rows):
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _named(features):
    return ", ".join(NAMES.get(name, name) for name in features)


def _cell(features, analysis):
    (numbers,) = {tuple(map(SINGLE.index, refusals([name], analysis))) for name in features}
    return f"no ({numbers[0] + 1})" if numbers else "yes"


def tables():
    """The grid, its numbered reasons, and the refused pairs."""
    assert sorted(sum(COLUMNS.values(), ())) == sorted(FEATURES)
    grid = [
        [analysis.label, *(_cell(features, name) for features in COLUMNS.values())]
        for name, analysis in ANALYSES.items()
        if not analysis.only
    ]
    pairs = [
        [
            _named(refusal.features),
            _named(refusal.beside),
            ", ".join("the fit" if a == "fit" else ANALYSES[a].label for a in refusal.analyses),
            refusal.why,
        ]
        for refusal in REFUSALS
        if refusal.beside
    ]
    return (
        _table(["analysis", *COLUMNS], grid),
        "\n".join(f"{k}. {refusal.why}" for k, refusal in enumerate(SINGLE, 1)),
        _table(["any of", "with any of", "refuses", "why"], pairs),
    )


if __name__ == "__main__":
    print(*tables(), sep="\n\n")
