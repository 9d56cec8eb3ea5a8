"""The value and gradient of the Cox loss in float32, with Efron's ties, beside torchsurv's."""

import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import numpy as np

import coxjax as cj
from benchmarks.measure import Settings, in_fresh_process
from benchmarks.report import Line, seconds

MILLION = 1_000_000
TOLERANCE = 1e-4  # for sums of up to a million terms in float32, whose unit is 1e-7
_SPELL_SECONDS = 0.3  # how long one contender repeats its call before the other has a turn

Call = Callable[[], tuple[Any, Any]]


class Batch(NamedTuple):
    eta: np.ndarray
    time: np.ndarray
    event: np.ndarray


class Float32Line(Line):
    """A line whose answers can agree to single precision only."""

    @property
    def disagrees(self) -> bool:
        return self.difference is not None and not self.difference <= TOLERANCE


def compare(settings: Settings, *, n: int, tied: bool, presorted: bool) -> list[Line]:
    # The small batches are quick as they are, and 1% of one would have no ties.
    n = settings.size(n) if n == MILLION else n
    first, preparing = in_fresh_process(_first_call, n, tied, presorted)
    batch = _batch(n, tied)
    calls = {"coxjax": _coxjax(batch, presorted)}
    if find_spec("torchsurv"):
        calls["torchsurv"] = _torchsurv(batch)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Ties in `time` detected")
        answers = {name: call() for name, call in calls.items()}
        took = _alternate(calls, 1 if settings.quick else settings.runs)

    ours, exact = answers["coxjax"], _exact_loss(batch)
    gaps, ratio, against = [_gap(ours[0], exact)], None, "no peer"
    if theirs := answers.get("torchsurv"):
        gaps += map(_gap, ours, theirs)
        ratio = took["torchsurv"] / took["coxjax"]
        against = f"torchsurv {version('torchsurv')} {_duration(took['torchsurv'])}"
        if not (off := _gap(theirs[0], exact)) <= TOLERANCE:
            against += f", whose value is {off:.0e} from coxph's"
    work = f"{n:,}, {'tied' if tied else 'untied'}, "
    work += "risk sets made once" if presorted else "sorting in the call"
    return [
        Float32Line(
            f"{work} (float32: gap ≤ {TOLERANCE:.0e})",
            _duration(took["coxjax"]),
            ratio,
            "× as fast",
            at_least=5 if presorted else 1,
            against=against,
            difference=float(np.max(gaps)),
        ),
        Line(
            f"{work}, first call",
            f"after {seconds(preparing)} in risk_sets" if presorted else "",
            first,
            " s",
            at_most=1.5,
            first=first,
        ),
    ]


def _batch(n: int, tied: bool) -> Batch:
    data = cj.datasets.simulate(n, 4, seed=1, tied=tied)
    # Rounding to float32 would tie some distinct times. Ranks are exact up to 2**24.
    times = data.time if tied else 1 + data.time.argsort().argsort()
    eta = data.x @ data.coef.to_numpy()
    return Batch(eta.astype(np.float32), times.astype(np.float32), data.event.astype(bool))


def _coxjax(batch: Batch, presorted: bool) -> Call:
    """Everything is an argument, so that the compiler can treat none of it as a constant."""
    if presorted:
        arguments = batch.eta, cj.risk_sets(batch.time, batch.event)
        step = jax.jit(jax.value_and_grad(lambda eta, risk: -cj.partial_loglik(eta, risk)))
    else:
        arguments = tuple(batch)
        step = jax.jit(jax.value_and_grad(partial(cj.cox_loss, reduction="sum")))
    arguments = jax.block_until_ready(jax.device_put(arguments))
    return lambda: jax.block_until_ready(step(*arguments))


def _torchsurv(batch: Batch) -> Call:
    import torch
    from torchsurv.loss.cox import neg_partial_log_likelihood

    eta, times, event = map(torch.tensor, batch)
    eta.requires_grad_()

    def call() -> tuple[Any, Any]:
        # Sums are compared because its mean is over distinct event times, and ours over events.
        value = neg_partial_log_likelihood(eta, event, times, "efron", reduction="sum")
        return value.detach(), *torch.autograd.grad(value, eta)

    return call


def _exact_loss(batch: Batch) -> float:
    """The same loss from `coxph`, in float64."""
    x = batch.eta.astype(np.float64)[:, None]
    return -cj.coxph_arrays(x, batch.time, batch.event, init=[1.0], max_iter=0).loglik


def _gap(answer: Any, reference: Any) -> float:
    """The largest difference, relative to the reference's largest entry."""
    answer, reference = np.asarray(answer).astype(float), np.asarray(reference).astype(float)
    return float(np.abs(answer - reference).max() / np.abs(reference).max())


def _alternate(calls: Mapping[str, Call], turns: int) -> dict[str, float]:
    """The median time of each call. Most are too short to time just a few times."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(turns):
        for name, call in calls.items():
            until = time.perf_counter() + _SPELL_SECONDS
            while (began := time.perf_counter()) < until:
                call()
                times[name].append(time.perf_counter() - began)
    return {name: statistics.median(each) for name, each in times.items()}


def _first_call(n: int, tied: bool, presorted: bool) -> tuple[float, float]:
    """The seconds to trace, compile and run the loss, and those to prepare its arguments."""
    batch = _batch(n, tied)
    began = time.perf_counter()
    call = _coxjax(batch, presorted)
    prepared = time.perf_counter()
    call()
    return time.perf_counter() - prepared, prepared - began


def _duration(value: float) -> str:
    return seconds(value) if value >= 1e-3 else f"{1e6 * value:.0f} µs"


ROWS = {
    f"{way}-{n}-{'tied' if tied else 'untied'}": partial(
        compare, n=n, tied=tied, presorted=way == "presorted"
    )
    for way, sizes in {"presorted": (4096, MILLION), "sorting": (256, 4096)}.items()
    for n in sizes
    for tied in (True, False)
}
