"""Run by test_sharded.py with four virtual devices. Prints what it finds, as JSON."""

import json
import math
import re
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from coxjax._engine.backends import sharded
from tests import knobs, oracle
from tests.engine.test_new_family import exponential

COLLECTIVE = re.compile(
    r"stablehlo\.(all_\w+|collective_\w+|reduce_scatter|send|recv).*?-> \(?tensor<([\dx]*)", re.S
)


def difference(data, *, analyses=False, **options):
    """The largest difference from the fit on one device, relative to each result's size."""

    def results(fit):
        rest = [fit.residuals("score"), fit.tests["statistic"]] if analyses else []
        return [np.asarray(value) for value in (fit.coef, fit.cov, fit.loglik, *rest)]

    got = cj.coxph_arrays(**data, **options, device=jax.devices())
    want = cj.coxph_arrays(**data, **options | {"precision": "double"})
    pairs = zip(results(got), results(want), strict=True)
    return got, float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs]))


def exchanged(likelihood):
    """The size of the result of every collective in the two programs."""
    point = likelihood.at(np.zeros(likelihood.width)).state
    held = point.blocks.parts.stack
    given = held, np.zeros(held.blocks.x.shape[2]), 1.0
    programs = {
        sharded._evaluate: (*given, held.mesh, True),
        sharded._curve: (*given, point.carries, held.mesh, True, False),
    }
    with jax.enable_x64(True):
        text = "".join(
            jax.jit(kernel.function, static_argnames=kernel.static).lower(*arguments).as_text()
            for kernel, arguments in programs.items()
        )
    return [math.prod(map(int, re.findall(r"\d+", shape))) for _, shape in COLLECTIVE.findall(text)]


def other_models():
    """As `difference`, for each kind of fit whose columns are shared among the devices by rows."""
    data = oracle.awkward(2, "strata", n=90)
    frame = pd.DataFrame(data["x"], columns=["x", "z", "u"]).assign(time=data["time"])
    frame = frame.assign(event=data["event"], g=np.arange(90) % 9)
    frame["state"] = np.where(frame["event"], "a", np.where(frame["g"] < 4, "b", "censor"))
    cox = partial(cj.coxph, data=frame)
    tall = pd.concat([frame.assign(k=np.arange(90) % 4)] * 12, ignore_index=True)  # in five blocks
    grouped = partial(cj.grouped, data=tall)
    fits = {
        "Firth": partial(cox, "Surv(time, event) ~ x + z", firth=True),
        "exact": partial(cox, "Surv(time, event) ~ x + z", ties="discrete"),
        "frailty": partial(cox, "Surv(time, event) ~ x + frailty(g, theta = 0.3)"),
        "tt": partial(cox, "Surv(time, event) ~ x + tt(z * t)", robust=True),
        "Fine-Gray": partial(cj.finegray, "Surv(time, state) ~ x + z", frame, cause="a"),
        "grouped": partial(grouped, "Surv(k, event) ~ x + z", cluster="g"),
        "grouped frailty": partial(grouped, "Surv(k, event) ~ x + frailty(g, theta = 0.3)"),
        "new family": partial(exponential, "Surv(time, event) ~ x + z", frame, robust=True),
    }
    found = {}
    for name, fit in fits.items():
        got, want = fit(device=jax.devices()), fit()
        shards = got._model.objective.matrix.held.x.addressable_shards
        assert len({shard.index[0].start for shard in shards}) == 4, name
        pairs = (got.coef, want.coef), (got.se, want.se)
        found[name] = float(np.max([np.abs(a / b - 1) for a, b in pairs]))
    return found


def main():
    jax.config.update("jax_disable_most_optimizations", True)
    one_tie = oracle.awkward(0, n=90) | {"time": np.ones(90)}
    few = {name: values[:14] for name, values in oracle.awkward(4).items()}
    small = [one_tie, few, *(oracle.awkward(seed, "strata", n=120) for seed in range(3))]
    found = {"small": [difference(data)[1] for data in small]}
    found["analyses"] = difference(small[-1], analyses=True, robust=True)[1]

    knobs.stacked_blocks_of(pytest.MonkeyPatch(), 1024)
    data = oracle.awkward(5, *oracle.FEATURES, n=9000)
    fit, found["large"] = difference(data, robust=False)
    likelihood = fit._model.objective
    blocks, event_time = likelihood.running_sums.blocks, likelihood.rows.event_time
    x, edges = blocks.parts.stack.blocks.x, blocks.bounds[1:-1]
    depth = len(x) // 4
    found |= {
        "shards": [[shard.device.id, len(shard.data)] for shard in x.addressable_shards],
        "blocks": len(x),
        "ties_across_devices": int(
            (event_time[edges] == event_time[edges - 1])[depth - 1 :: depth].sum()
        ),
        "exchanged": exchanged(likelihood),
        "others": other_models(),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
