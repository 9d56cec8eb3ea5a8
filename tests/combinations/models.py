"""One small awkward table, and the model of it that each set of features stands for."""

from itertools import combinations

import jax.numpy as jnp
import numpy as np
import pandas as pd

import coxjax as cj

TIES = ("breslow", "discrete", "marginal")  # a model that names none has Efron's rule
LAYOUTS = ("strata", "start", "offset", "weights", "frequencies", "cluster")
PENALTIES = ("ridge", "spline", "frailty", "penalty", "firth")
FEATURES = (*TIES, *LAYOUTS, *PENALTIES, "streaming")

# Three variants appear only in the larger models: "naive" is robust=False, "gaussian" is the
# other frailty, and "tuned" has every θ chosen from the data.
LARGER = [
    (*LAYOUTS,),
    (*LAYOUTS, "naive"),
    (*LAYOUTS, "firth"),
    (*LAYOUTS, "breslow", "streaming"),
    (*LAYOUTS, "streaming", "naive"),
    (*LAYOUTS, "ridge", "spline", "penalty"),
    (*LAYOUTS, "ridge", "spline", "penalty", "streaming"),
    (*LAYOUTS, "ridge", "spline", "penalty", "frailty", "naive", "tuned"),
    (*LAYOUTS, "breslow", "frailty", "gaussian", "naive"),
    ("discrete", "strata", "start", "offset", "frequencies", "cluster", "naive"),
    ("marginal", "strata", "start", "offset", "frequencies", "cluster", "naive"),
    ("discrete", "strata", "start", "frequencies", "ridge", "penalty", "frailty", "gaussian"),
]
PAIRS = [pair for pair in combinations(FEATURES, 2) if not set(pair) <= set(TIES)]
MODELS = [(), *combinations(FEATURES, 1), *PAIRS, *LARGER]

THETAS = {"ridge": 2.0, "spline": 0.4, "frailty": 0.5}
TARGETS = {"ridge": 1.2, "spline": 2.5}


def table(seed=0, n=48):
    """Unsorted, labelled rows. Events tie with each other, with censorings and with entries.

    One row is incomplete, one has no weight and one no copies. Clusters (`id`) lie within the
    frailty's groups (`g`). Two strata cut across the clusters, and a third is one whole cluster.
    """
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.arange(n) % 16)
    a, b, c, z = rng.random(n) < 0.5, *rng.normal(size=(2, n)), rng.uniform(40, 70, n)
    hazard = np.exp(0.5 * a - 0.4 * b + np.linspace(-1.4, 1.4, 4)[cluster % 4])
    stop = np.ceil(np.argsort(np.argsort(rng.exponential(1 / hazard))) / 3 + 0.5)
    rows = pd.DataFrame(
        {
            "start": np.floor(stop * rng.random(n)) * (rng.random(n) < 0.5),
            "stop": stop,
            "event": rng.random(n) < 0.75,
            "a": a.astype(float),
            "b": b,
            "c": 2 * c + b + 3,
            "z": z,
            "s": np.where(cluster == 5, "own", rng.choice(["north", "south"], n)),
            "o": rng.normal(0.3, 0.4, n),
            "w": rng.uniform(0.4, 2, n),
            "f": rng.choice([1, 2, 3], n, p=[0.6, 0.3, 0.1]),
            "id": 100 - cluster,
            "g": np.array(list("dbca"))[cluster % 4],
        },
        index=1000 + rng.permutation(n),
    )
    rows.loc[rows.index[3], "b"] = np.nan
    rows.loc[rows["z"].idxmax(), "w"] = 0
    rows.loc[rows["z"].idxmin(), "f"] = 0
    return rows


def new_rows():
    """Rows to predict for, with follow-up that begins and ends both on and off event times."""
    columns = ["start", "stop", "event", "a", "b", "c", "z", "s", "o", "id", "g"]
    rows = [
        (0, 4, True, 1, 0.3, 2.0, 50, "south", 0.2, 1, "b"),
        (4, 9.5, True, 0, -0.8, 4.5, 62, "north", -0.3, 2, "d"),
        (2.5, 12, False, 1, 1.1, 1.0, 56, "south", 0.6, 2, "a"),
    ]
    return pd.DataFrame(rows, columns=columns, index=["first", "second", "third"])


def penalty(coef):
    """Not quadratic, and it joins two terms. `Slow` has its derivatives."""
    return 2 * jnp.cosh(coef[0] - coef[1])


def formula(model):
    def setting(name):
        if "tuned" not in model:
            return f", theta = {THETAS[name]}"
        return f", df = {TARGETS[name]}" if name in TARGETS else ""

    distribution = "gaussian" if "gaussian" in model else "gamma"
    terms = [
        "a",
        f"ridge(b, c{setting('ridge')})" if "ridge" in model else "b + c",
        f"pspline(z, nterm = 3{setting('spline')})" if "spline" in model else "z",
    ]
    extras = {
        "frailty": f"frailty(g, dist = '{distribution}'{setting('frailty')})",
        "strata": "strata(s)",
        "offset": "offset(o)",
    }
    terms += [term for name, term in extras.items() if name in model]
    return f"Surv({'start, ' * ('start' in model)}stop, event) ~ {' + '.join(terms)}"


def fit(model, rows, folder):
    """The model fitted by coxjax. A streamed one reads two files in `folder`."""
    given = {
        **{rule: {"ties": rule} for rule in TIES},
        "weights": {"weights": "w"},
        "frequencies": {"frequencies": "f"},
        "cluster": {"cluster": "id"},
        "penalty": {"penalty": penalty},
        "firth": {"firth": True},
        "naive": {"robust": False},
    }
    options = {key: value for name in model for key, value in given.get(name, {}).items()}
    if {"frailty", "weights"} <= set(model) and "cluster" not in model:
        options["robust"] = False  # accepts that the weights count as copies
    if "streaming" not in model:
        return cj.coxph(formula(model), rows, **options)
    paths = [folder / "first.parquet", folder / "second.parquet"]
    if not paths[0].exists():
        rows[:20].to_parquet(paths[0])
        rows[20:].to_parquet(paths[1])
    return cj.coxph(formula(model), cj.scan_parquet(paths), **options)
