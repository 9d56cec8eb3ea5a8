"""Training any JAX model on the Cox loss, with an optax optimiser."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from coxjax._core.likelihood import TIES
from coxjax._display import Printable, Printout, Table, counted, number
from coxjax._engine.devices import check_not_forked
from coxjax._errors import ConvergenceWarning, DataError, warn
from coxjax._options import as_count, as_switch, check_choice
from coxjax._progress import Progress
from coxjax._research.cohort import in_batches
from coxjax._research.inputs import as_float, as_numbers, as_size, penalty_value
from coxjax._research.losses import loss
from coxjax._research.samples import Sample, read, shuffled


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
            [Table(["epoch", *history.columns], rows), [*self._notes, f"params are {source}."]],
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
    batch_size = None if batch_size is None else as_size("batch_size", batch_size)
    micro = None if micro_batch_size is None else as_size("micro_batch_size", micro_batch_size)
    patience = None if patience is None else as_size("patience", patience)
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

    cohort, rows = read("data", data)
    held_out = None if validation is None else read("validation", validation)[0]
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
    def score(params: Any, cohort: Sample, held_out: Sample | None) -> tuple[list[Array], Array]:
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
                for batch in shuffled(n, batch_size, generator):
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

    def misfit(params: Any, sample: Sample, size: int | None, key: Array | None) -> Array:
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
