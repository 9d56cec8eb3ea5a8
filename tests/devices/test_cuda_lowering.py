"""Every kernel, as the public functions call it, lowers for CUDA without callbacks or row loops."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from coxjax._engine import compiling, devices, replicates
from coxjax._engine.backends import kernels
from tests import knobs
from tests.engine.test_new_family import exponential

MOST_STEPS = 64  # of any loop: columns, blocks and iterations are fewer here, and rows are more


def name_of(kernel):
    return f"{kernel.function.__module__}.{kernel.function.__qualname__}"


def use_everything():
    lung, on = cj.datasets.load("lung"), {"device": "cpu"}
    formula = "Surv(time, status) ~ age + sex"
    fit = cj.coxph(formula, lung, **on)
    fit.residuals("score"), fit.baseline_hazard(), fit.bootstrap(4, seed=0).summary()
    cj.drop1(fit)
    late = lung.assign(start=lung["time"] // 2, far=900 * (lung["time"] == 1022))
    cj.coxph("Surv(start, time, status) ~ age + offset(far)", late, max_iter=0, **on)  # overflows
    cj.coxph(formula + " + early", lung.assign(early=lung["time"] == 11), **on)  # a long step
    cj.coxph(formula + " + I(age^2)", lung, precision="mixed", **on)
    cj.coxph(formula, lung, firth=True, **on)
    cj.coxph(formula, lung, ties="marginal", **on)  # the discrete rule has its own test
    cj.coxph(formula + " + ridge(ph.ecog, theta=1)", lung, **on)
    cj.coxph(formula + " + frailty(inst, theta=0.5, sparse=TRUE)", lung, **on).frailty_se.sum()
    varying = cj.coxph(formula + " + tt(age * t)", lung, robust=True, **on)
    assert varying.converged
    cj.coxnet(formula, lung, lambdas=[0.01], **on).coef_at(0.02)
    cj.grouped(formula, lung.assign(time=lung["time"] // 91 + 1), robust=True, **on)
    cj.screen(formula, lung, np.random.default_rng(0).normal(size=(len(lung), 16)), **on)
    state = pd.Series(np.resize(["censor", "a", "b"], len(lung)))
    gray = cj.finegray("Surv(time, state) ~ age", lung.assign(state=state), cause="a", **on)
    gray.baseline_hazard()
    cj.coxph(formula, lung[150:], ties="marginal", firth=True, max_iter=0, **on)
    exponential(formula, lung, robust=True, firth=True, **on)


@pytest.fixture(scope="module")
def calls():
    """A call of each kernel, and the names of those that ran outside the chosen placement."""
    seen, strays, call = {}, set(), compiling.Kernel.__call__

    def record(kernel, *args):
        seen[name_of(kernel)] = kernel, args
        if devices._chosen.get() is None:
            strays.add(name_of(kernel))
        return call(kernel, *args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling.Kernel, "__call__", record)
        lung = cj.datasets.load("lung")  # on a CPU, the lasso multiplies by the Hessian alone
        cj.coxnet("Surv(time, status) ~ age + sex", lung, lambdas=[0.01], device="cpu")
        knobs.as_on_an_accelerator(patch)
        use_everything()
    shared = *seen[name_of(replicates.solve_batch)][1], devices.current().mesh
    seen[name_of(replicates.solve_shards)] = replicates.solve_shards, shared
    block, risks, _, _, back = seen[name_of(kernels.weigh)][1]  # only several blocks need this one
    seen[name_of(kernels.add_later)] = kernels.add_later, (block, risks, risks.row, back)
    return seen, strays


def lowered(kernel, args, platform):
    names = list(inspect.signature(kernel.function).parameters)
    static = [i for i in range(len(args)) if names[i] in kernel.static]
    with jax.enable_x64(True):
        jitted = jax.jit(kernel.function, static_argnums=static)
        return jax.export.export(jitted, platforms=[platform])(*args).mlir_module()


def loop_bounds(program):
    """The largest bound in the condition of each loop. A loop without one counts as endless."""
    conditions = list(re.finditer(r"\bcond \{(.*?)\} do \{", program, re.DOTALL))
    assert len(conditions) == program.count(" stablehlo.while(")
    for condition in conditions:
        before = program[program.rfind("func.func", 0, condition.start()) : condition.end()]
        constants = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)>", before))
        limits = re.findall(r"compare +LT, %\w+, (%\w+)", condition[1])
        bounds = [int(constants[limit]) for limit in limits if limit in constants]
        yield max(bounds, default=np.inf)


def longest_loop(program):
    return max(loop_bounds(program), default=0)


def has_callback(program):
    return bool(re.search(r"custom_call @\w*callback|stablehlo\.(send|infeed)", program))


def test_no_kernel_is_left_out(calls):
    declared = {name for name in map(name_of, compiling.KERNELS) if "<locals>" not in name}
    assert declared - set(calls[0]) == set()


def test_later_calls_stay_on_the_chosen_device(calls):
    assert calls[1] == set()


def test_no_callbacks_and_no_loops_over_rows(calls):
    for name, (kernel, args) in calls[0].items():
        program = lowered(kernel, args, "cuda")
        assert not has_callback(program), name
        long = [bound for bound in loop_bounds(program) if bound > MOST_STEPS]
        # Firth's one loop over the columns is told their number as it runs.
        assert long == [np.inf] * name.endswith(".skews"), name


def test_the_check_sees_the_loop_of_a_cpu(calls):
    program = lowered(*calls[0][name_of(replicates.solve_batch)], "cpu")
    assert MOST_STEPS < longest_loop(program) < np.inf


def test_the_discrete_rule_loops_over_one_risk_set_at_most(monkeypatch):
    seen, call = {}, compiling.Kernel.__call__

    def record(kernel, *args):
        seen[name_of(kernel)] = kernel, args
        return call(kernel, *args)

    monkeypatch.setattr(compiling.Kernel, "__call__", record)
    row = np.arange(1200)
    x = np.random.default_rng(0).normal(size=(len(row), 1))
    cj.coxph_arrays(x, np.ones(len(row)), row % 6 < 2, strata=row // 6, ties="discrete", max_iter=0)
    programs = [lowered(*seen[name], "cuda") for name in seen if ".exact" in name]
    assert programs
    assert not any(map(has_callback, programs))
    assert 6 <= max(map(longest_loop, programs)) <= MOST_STEPS


RESEARCH = {
    "cox_loss": lambda x, rows: cj.cox_loss(x[:, 0], rows["time"], rows["event"]),
    "partial_loglik": lambda x, rows: cj.partial_loglik(x[:, 0], cj.risk_sets(**rows)),
    "solve": lambda x, rows: cj.solve(x, cj.risk_sets(rows["time"], rows["event"])).sum(),
    "cumlogsumexp": lambda x, rows: cj.cumlogsumexp(x[:, 0], starts=rows["event"]).sum(),
}


@pytest.mark.parametrize("name", RESEARCH)
def test_research_functions_and_their_gradients(name):
    n, function = 5000, jax.jit(jax.value_and_grad(RESEARCH[name]))
    kinds = {"time": jnp.float32, "event": bool, "start": jnp.float32, "strata": jnp.int32}
    kinds |= {"weights": jnp.float32, "mask": bool}
    rows = {name: jax.ShapeDtypeStruct((n,), kind) for name, kind in kinds.items()}
    x = jax.ShapeDtypeStruct((n, 3), jnp.float32)
    program = jax.export.export(function, platforms=["cuda"])(x, rows).mlir_module()
    assert not has_callback(program)
    long = [bound for bound in loop_bounds(program) if bound > MOST_STEPS]
    assert set(long) <= {100, np.inf}
    assert len(long) == (2 if name == "solve" else 0)  # Newton's steps, and their halvings
