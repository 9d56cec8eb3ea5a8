"""On an accelerator the design crosses once or twice, and each step moves only vectors and sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import coxjax as cj
from coxjax._engine.compiling import Kernel
from tests import knobs

ROWS, COLUMNS = 4000, 32
DESIGN = 8 * ROWS * COLUMNS  # bytes
TERMS = " + ".join(f"x{j}" for j in range(COLUMNS))
COX = f"Surv(time, event) ~ {TERMS}"


def iterating(function, formula, **options):
    def run(data, short):
        return function(formula, data, max_iter=1 if short else 30, **options).iterations

    return run


def lasso(data, short):
    grid = {"n_lambdas": 2, "min_ratio": 0.5} if short else {"n_lambdas": 20}
    return len(cj.coxnet(COX, data, **grid).lambdas)


# Each takes few steps or many, and tells how many.
FITS = {
    "frailty": iterating(cj.coxph, COX + " + frailty(g, theta = 0.5, sparse = TRUE)"),
    "lasso": lasso,
    "Firth": iterating(cj.coxph, COX, firth=True),
    "Fine-Gray": iterating(cj.finegray, f"Surv(time, state) ~ {TERMS}", cause="a"),
    "grouped": iterating(cj.grouped, f"Surv(period, event) ~ {TERMS}"),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(ROWS, COLUMNS)), np.arange(ROWS) % 20
    time = rng.exponential(np.exp(x[:, :8].sum(1) / 2 + g / 20))
    state = rng.choice(["a", "b", "censor"], ROWS, p=[0.7, 0.1, 0.2])
    rest = {"time": time, "event": state == "a", "state": state, "g": g}
    return {f"x{j}": x[:, j] for j in range(COLUMNS)} | rest | {"period": np.ceil(time).clip(1, 5)}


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
def test_only_vectors_cross_at_each_step(name, data, traffic):
    def measured(short):
        for sizes in traffic:
            sizes.clear()
        steps = FITS[name](data, short)
        return steps, np.array([sum(sizes) for sizes in traffic]) / DESIGN

    (few, least), (many, (sent, read)) = measured(True), measured(False)
    # The blocks and the whole matrix each cross once. Cutting the blocks on the host counts too,
    # as here the host is the device. A robust variance reads one row of scores for each row.
    assert many >= few + 3
    assert 1 <= sent < 4.5 and 0 < read < 1.5
    assert (np.array([sent, read]) - least).max() / (many - few) < 3 / COLUMNS
