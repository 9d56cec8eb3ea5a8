"""Training any JAX model on the Cox loss, with an optax optimiser."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from coxjax._core.likelihood import TIES
from coxjax._core.sets import RiskSets
from coxjax._display import Cells, Printable, Printout, counted, listed, number
from coxjax._engine.devices import check_not_forked
from coxjax._errors import ConvergenceWarning, DataError, warn
from coxjax._options import as_count, as_switch, check_choice
from coxjax._progress import Progress
from coxjax._research.inputs import (
    as_float,
    as_numbers,
    as_rows,
    as_vector,
    breaks,
    comparable,
    losslessly,
    penalty_value,
)
from coxjax._research.losses import in_batches, loss, risk_sets

_REQUIRED = ("x", "time", "event")
_KEYS = (*_REQUIRED, "start", "strata", "weights", "mask")


@dataclass(frozen=True, repr=False, eq=False)
class Training(Printable):
    """The result of `train`.

    Attributes:
        best_epoch: The epoch that gave `params`, counted from 1; 0 means the initial parameters.
        stopped_early: Whether patience ran out, or a loss turned non-finite, before the last epoch.
    """

    _params: Any
    _history: pd.DataFrame
    _notes: tuple[str, ...]
    best_epoch: int
    stopped_early: bool

    @property
    def params(self) -> Any:
        """The parameters with the lowest validation loss or, without validation, the last."""
        return jax.tree.map(lambda leaf: leaf, self._params)

    @property
    def history(self) -> pd.DataFrame:
        """The whole cohort's `loss` at the end of each epoch, and any `validation_loss`.

        Both are per weighted event. Only `loss` includes the penalty.
        """
        return self._history.copy()

    def __getstate__(self) -> dict[str, Any]:
        """JAX would round float64 to float32 in a process that has not enabled it."""
        return vars(self) | {"_params": jax.tree.map(np.asarray, self._params)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        def restored(leaf: np.ndarray) -> Any:
            fits = jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
            return jax.device_put(leaf) if fits else leaf

        vars(self).update(state, _params=jax.tree.map(restored, state["_params"]))

    def _printout(self) -> Printout:
        history = self._history
        shown = history[history.index.isin([1, self.best_epoch, len(history)])]
        rows = [[str(epoch), *map(number, losses)] for epoch, *losses in shown.itertuples()]
        size = sum(leaf.size for leaf in jax.tree.leaves(self._params))
        source = f"those of epoch {self.best_epoch}" if self.best_epoch else "the initial ones"
        return Printout(
            f"Training of {counted(size, 'parameter')} for {counted(len(history), 'epoch')}",
            [Cells(["epoch", *history.columns], rows), [*self._notes, f"params are {source}."]],
        )


def train(
    apply: Callable[..., Array],
    params: Any,
    data: Mapping[str, Any],
    optimizer: Any,
    *,
    epochs: int = 100,
    batch_size: int | None = None,
    micro_batch_size: int | None = None,
    validation: Mapping[str, Any] | None = None,
    patience: int | None = None,
    penalty: Callable[[Any], Array] | None = None,
    ties: str = "efron",
    seed: int = 0,
    progress: bool | None = None,
) -> Training:
    """Minimise the Cox loss per event of `apply(params, x)`, plus any penalty.

    The result has `params`, `history`, `best_epoch` and `stopped_early`. Call this outside `jit`.

    Args:
        apply: From parameters and rows of x to their eta. For dropout, write it as
            `apply(params, x, key=None)`: `key` is then a fresh random key in each training step,
            and None when the losses of `history` are computed.
        params: The initial parameters, a pytree of floating-point arrays. `apply` and the result
            get them in their own types, but steps are summed in at least float32.
        data: A dict of `"x"` (an array or pytree of arrays, rows first), `"time"` and `"event"`,
            and optionally `"start"`, `"strata"`, `"weights"` and `"mask"`, as in `risk_sets`.
        optimizer: Any optax optimiser, such as `optax.adam(1e-2)` or `optax.lbfgs()`.
        epochs: The number of passes over the data.
        batch_size: Take a step for each shuffled mini-batch, with risk sets of its own. Other
            rows, which its loss ignores, fill a short last one. By default each
            epoch is one step on the exact loss of the whole cohort.
        micro_batch_size: Run `apply` on this many rows at a time, as `cohort_loss` does. This
            bounds memory and leaves the loss as it is.
        validation: Held-out data, of the same form. The epoch that scores best on it is kept.
        patience: Stop after this many epochs without a lower validation loss.
        penalty: A function of the parameters, added to the loss per event.
        ties: `"efron"` or `"breslow"`.
        seed: Sets the shuffling and the random keys.
        progress: Whether to draw a progress bar; by default, for a long job in a terminal or
            notebook.

    Warns:
        ConvergenceWarning: A loss or parameter turned non-finite. Training stops, and the result
            is that of the epochs before.
    """
    check_choice("ties", ties, TIES)
    epochs, seed = as_count("epochs", epochs), as_count("seed", seed)
    progress = as_switch("progress", progress)
    batch_size = None if batch_size is None else as_count("batch_size", batch_size, 1)
    micro = None if micro_batch_size is None else as_count("micro_batch_size", micro_batch_size, 1)
    patience = None if patience is None else as_count("patience", patience, 1)
    if patience is not None and validation is None:
        raise ValueError("patience watches the validation loss. Pass validation too, or omit it.")
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be one such as optax.adam(1e-2), not {optimizer!r}.")
    check_not_forked()
    given = _as_parameters(params)
    # Half precision would lose small steps, so they are summed, and the optimiser runs, in float32.
    params, dtypes = jax.tree.map(as_float, given), jax.tree.map(lambda leaf: leaf.dtype, given)

    def narrowed(params: Any) -> Any:
        return jax.tree.map(lambda leaf, dtype: leaf.astype(dtype), params, dtypes)

    cohort, rows = _checked_data("data", data)
    held_out = None if validation is None else _checked_data("validation", validation)[0]
    n = len(cohort.risk.cell)
    misfit = _misfit(apply, ties)
    generator = np.random.default_rng(seed)
    key = jax.random.key(generator.integers(2**31)) if _wants_key(apply) else None

    @jax.jit
    def step(params: Any, state: Any, key: Array | None, source: Any, batch: Any) -> Any:
        sample = source if batch is None else source.batch(*batch)
        key, now = (None, None) if key is None else jax.random.split(key)

        def objective(params: Any) -> Array:
            params = narrowed(params)
            return _penalised(misfit(params, sample, micro, now), penalty, params)

        return *_descend(objective, optimizer, params, state, dtypes), key

    @jax.jit
    def score(params: Any, cohort: _Cohort, held_out: _Cohort | None) -> tuple[list[Array], Array]:
        params = narrowed(params)
        size = min(filter(None, (batch_size, micro)), default=None)
        losses = [_penalised(misfit(params, cohort, size, None), penalty, params)]
        if held_out is not None:
            losses.append(misfit(params, held_out, size, None))
        return losses, _finite((params, losses))

    state = _firm(optimizer.init(params))
    history: list[list[float]] = []
    notes = []
    best, best_epoch, lowest = params, 0, math.inf
    with Progress("Training", unit="epochs", total=epochs, show=progress) as bar:
        for epoch in range(1, epochs + 1):
            if batch_size is None or batch_size >= n:
                params, state, key = step(params, state, key, cohort, None)
            else:
                for batch in _shuffled(n, batch_size, generator):
                    before = params
                    params, state, key = step(params, state, key, rows, batch)
                    jax.block_until_ready(before)  # a queue of steps would outlive Ctrl-C
            losses, finite = jax.device_get(score(params, cohort, held_out))
            if not finite:
                notes.append(
                    f"Training stopped in epoch {epoch}, where a loss or parameter was not finite. "
                    "Lower the learning rate, scale x, or check apply and the penalty."
                )
                warn(notes[-1], ConvergenceWarning)
                break
            history.append([float(value) for value in losses])
            bar.advance(status=f"loss {number(history[-1][0])}")
            if held_out is None or history[-1][1] < lowest:
                best, best_epoch, lowest = params, epoch, history[-1][-1]
            elif epoch - best_epoch == patience and epoch < epochs:
                waited = counted(epoch - best_epoch, "epoch")
                notes.append(f"Stopped after {waited} without a lower validation loss.")
                break
    columns = ["loss"] if held_out is None else ["loss", "validation_loss"]
    index = pd.RangeIndex(1, len(history) + 1, name="epoch")
    table = pd.DataFrame(history, index, columns, dtype=np.float64)
    return Training(narrowed(best), table, tuple(notes), best_epoch, len(history) < epochs)


def _as_parameters(params: Any) -> Any:
    def checked(path: Any, leaf: Any) -> Array:
        name = f"params{jax.tree_util.keystr(path)}"
        if callable(leaf) or not jnp.issubdtype(as_numbers(name, leaf).dtype, jnp.floating):
            raise DataError(
                f"{name} must be floating-point. Convert it or, if it is not to be trained, let "
                "apply close over it."
            )
        return jnp.array(as_numbers(name, leaf))

    if not jax.tree.leaves(params):
        raise DataError("params holds no arrays, so there is nothing to train.")
    return _firm(jax.tree.map_with_path(checked, params))


def _firm(tree: Any) -> Any:
    """Without weak types, whose change after the first step would compile the step again."""
    return jax.tree.map(
        lambda leaf: leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf, tree
    )


def _finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def _wants_key(apply: Callable[..., Array]) -> bool:
    """Whether `apply` has an argument `key` that its author has not already given a value."""
    try:
        key = inspect.signature(apply).parameters.get("key")
    except ValueError:  # a compiled function need not have a signature
        return False
    return key is not None and (key.default is None or key.default is key.empty)


def _misfit(apply: Callable[..., Array], ties: str) -> Callable[..., Array]:
    """The loss per event of a sample, with the model run on `size` rows at a time."""
    random = _wants_key(apply)

    def misfit(params: Any, sample: _Cohort, size: int | None, key: Array | None) -> Array:
        def predict(x: Any, batch: Array | int) -> Array:
            if not random:
                return apply(params, x)
            return apply(params, x, key=None if key is None else jax.random.fold_in(key, batch))

        if size is None or size >= len(sample.risk.cell):
            eta = predict(sample.x, 0)
        else:
            eta = in_batches(predict, sample.x, size)
        return loss(eta, sample.risk, ties, "mean")

    return misfit


def _penalised(value: Array, penalty: Callable[[Any], Array] | None, params: Any) -> Array:
    return value + penalty_value(penalty, params).astype(value.dtype)


def _descend(
    objective: Callable[[Any], Array], optimizer: Any, params: Any, state: Any, dtypes: Any
) -> tuple[Any, Any]:
    """One step of the optimiser: the new parameters and state."""
    import optax

    value, grad = jax.value_and_grad(objective)(params)
    with jax.numpy_dtype_promotion("standard"):  # optax's own rules, such as Adam's, need it
        updates, state = optax.with_extra_args_support(optimizer).update(
            grad, state, params, value=value, grad=grad, value_fn=objective
        )
    # At a minimum, L-BFGS divides one rounding error by another. That is not divergence: stay
    # there and start it afresh.
    level = jax.tree.map(
        lambda g, t: (abs(g) <= float(jnp.finfo(t).eps) ** 0.5).all(), grad, dtypes
    )
    stay = jnp.stack(jax.tree.leaves(level)).all() & ~_finite(updates)
    fresh, moved = (params, optimizer.init(params)), (optax.apply_updates(params, updates), state)
    return _firm(jax.tree.map(lambda a, b: jnp.where(stay, a, b), fresh, moved))


class _Cohort(NamedTuple):
    """Rows of the model's input, and their risk sets."""

    x: Any
    risk: RiskSets


class _Batches(NamedTuple):
    """Rows of the model's input, and the arguments of `risk_sets` in a form that `jit` keeps."""

    x: Any
    outcome: dict[str, Array]

    def batch(self, rows: Array, mask: Array) -> _Cohort:
        """Some rows, with risk sets of their own."""
        x, outcome = jax.tree.map(lambda leaf: leaf[rows], self)
        return _Cohort(x, risk_sets(**outcome, mask=mask))


def _checked_data(name: str, data: Any) -> tuple[_Cohort, _Batches]:
    """Check a dict of data, and leave out its masked rows and those of weight 0."""
    if not isinstance(data, Mapping):
        raise DataError(f"{name} must be a dict of x, time and event, not a {type(data).__name__}.")
    if unknown := [repr(key) for key in data if key not in _KEYS]:
        raise DataError(f"{name} has unknown keys: {listed(unknown)}. Use only {listed(_KEYS)}.")
    if missing := [key for key in _REQUIRED if data.get(key) is None]:
        raise DataError(f"{name} lacks {listed(missing)}. It needs {listed(_REQUIRED)}.")
    try:
        return _read({key: value for key, value in data.items() if value is not None})
    except DataError as error:
        raise DataError(f"In {name}: {error}") from None


def _read(given: dict[str, Any]) -> tuple[_Cohort, _Batches]:
    columns = {key: np.asarray(as_vector(key, given[key])) for key in given if key != "x"}
    risk = risk_sets(**columns)
    n = len(risk.cell)
    x = as_rows(given["x"], n)
    used = columns.pop("mask", np.ones(n, bool)) != 0
    for path, leaf in jax.tree.leaves_with_path(x):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            finite = np.isfinite(np.asarray(leaf)).all(axis=tuple(range(1, leaf.ndim)))
            breaks(f"x{jax.tree_util.keystr(path)} must be finite in {leaf.dtype}", ~finite, used)
    if not np.asarray(risk.events).any():
        raise DataError("no row in use has an event, so the loss is 0 for every model.")
    if "weights" in columns:
        used &= columns["weights"] != 0
    if not used.all():
        columns = {key: values[used] for key, values in columns.items()}
        x, risk = jax.tree.map(lambda leaf: leaf[used], x), risk_sets(**columns)
    time, start = comparable(columns["time"], columns.get("start"))
    outcome = {"time": time, "event": jnp.asarray(columns["event"] != 0)}
    if start is not None:
        outcome["start"] = start
    if "strata" in columns:
        outcome["strata"] = losslessly(columns["strata"])
    if "weights" in columns:
        outcome["weights"] = as_float(columns["weights"])
    return _Cohort(x, risk), _Batches(x, outcome)


def _shuffled(
    n: int, size: int, generator: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One epoch's row numbers and masks. The last batch is padded with rows from the first."""
    order = generator.permutation(n).astype(np.int32)
    for first in range(0, n, size):
        places = np.arange(first, first + size)
        yield order[places % n], places < n
