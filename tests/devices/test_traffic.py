"""On an accelerator the design crosses once or twice, and each step moves only vectors and sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import coxjax as cj
from coxjax._engine.compiling import Kernel
from tests import knobs

COX = "Surv(time, event) ~ TERMS"


def iterating(function, formula, **options):
    def run(terms, data, short):
        written = formula.replace("TERMS", terms)
        return function(written, data, max_iter=1 if short else 30, **options).iterations

    return run


def lasso(terms, data, short):
    grid = {"n_lambdas": 2, "min_ratio": 0.5} if short else {"n_lambdas": 20}
    return len(cj.coxnet(COX.replace("TERMS", terms), data, **grid).lambdas)


# Each takes few steps or many, and tells how many.
FITS = {
    "frailty": iterating(cj.coxph, COX + " + frailty(g, theta = 0.5, sparse = TRUE)"),
    "lasso": lasso,
    "Firth": iterating(cj.coxph, COX, firth=True),
    "Fine-Gray": iterating(cj.finegray, "Surv(time, state) ~ TERMS", cause="a"),
    "grouped": iterating(cj.grouped, "Surv(period, event) ~ TERMS"),
}


def simulated(rows, columns):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(rows, columns)), np.arange(rows) % 20
    time = rng.exponential(np.exp(x[:, :8].sum(1) / 2 + g / 20))
    state = rng.choice(["a", "b", "censor"], rows, p=[0.7, 0.1, 0.2])
    rest = {"time": time, "event": state == "a", "state": state, "g": g}
    return {f"x{j}": x[:, j] for j in range(columns)} | rest | {"period": np.ceil(time).clip(1, 5)}


@pytest.fixture
def traffic(monkeypatch):
    """The bytes of each array that is sent to the device, and of each that is read back."""
    sent, read = [], []

    def watch(owner, name, kind, sizes):
        function = getattr(owner, name)

        def watched(*args, **options):
            leaves = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, kind)]
            sizes.extend(leaf.nbytes for leaf in leaves if not isinstance(leaf, jax.core.Tracer))
            return function(*args, **options)

        monkeypatch.setattr(owner, name, watched)

    knobs.as_on_an_accelerator(monkeypatch)
    for place in ((Kernel, "__call__"), (jax, "device_put"), (jnp, "asarray"), (jnp, "array")):
        watch(*place, np.ndarray, sent)
    for place in ((np, "asarray"), (np, "array"), (jax, "device_get")):
        watch(*place, jax.Array, read)
    return sent, read


@pytest.mark.filterwarnings("ignore::coxjax.ConvergenceWarning")
@pytest.mark.parametrize("name", FITS)
def test_only_vectors_cross_at_each_step(name, traffic):
    # The intercepts of grouped times take several passes at each step, and so several vectors.
    rows, columns, vectors = (24_000, 96, 24) if name == "grouped" else (4000, 32, 3)
    data, terms = simulated(rows, columns), " + ".join(f"x{j}" for j in range(columns))

    def measured(short):
        for sizes in traffic:
            sizes.clear()
        steps = FITS[name](terms, data, short)
        return steps, np.array([sum(sizes) for sizes in traffic]) / (
            8 * rows * columns
        )  # in designs

    (few, least), (many, (sent, read)) = measured(True), measured(False)
    # The matrix crosses once, with padding. A robust variance reads the rows' scores back, once.
    assert many >= few + 3
    assert 1 <= sent < 2.5 and 0 < read < 1.5
    assert (np.array([sent, read]) - least).max() / (many - few) < vectors / columns
