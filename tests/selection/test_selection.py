"""Selection against R's step(), and against separate fits of the models that it compares."""

import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

R = json.loads((Path(__file__).parents[1] / "reference" / "selection.json").read_text())


def fit_of(right, data, **options):
    return cj.coxph(f"Surv(time, status) ~ {right}", data, **options)


@pytest.fixture(scope="module")
def data():
    data = cj.datasets.load("veteran")
    rng = np.random.default_rng(3)
    return data.assign(
        id=rng.integers(0, 50, len(data)),
        k=rng.integers(1, 4, len(data)),
        noise=rng.normal(size=len(data)),
        large=1 * (data.celltype == "large"),
    )


@pytest.fixture(scope="module")
def full(data):
    return fit_of("trt * celltype + karno * prior + diagtime + age", data)


@pytest.mark.parametrize("by", ["aic", "bic"])
@pytest.mark.parametrize("direction", ["both", "backward"])
def test_criteria_take_the_steps_of_r(full, by, direction):
    result, expected = cj.stepwise(full, direction=direction, by=by), R[by][direction]
    signs = result.steps.action.map({"enter": "+ ", "remove": "- "})
    assert list(signs + result.steps.term) == expected["moves"]
    assert_allclose(result.steps[by], expected["criterion"], rtol=1e-9)
    assert getattr(result.fit, by) == pytest.approx(expected["criterion"][-1])


def test_interactions_come_after_their_parts_and_go_before_them(full):
    entered = list(cj.stepwise(full, direction="forward", enter=1).steps.term)
    removed = list(cj.stepwise(full, direction="backward", stay=1e-30).steps.term)
    for term in ("trt:celltype", "karno:prior"):
        for part in term.split(":"):
            assert entered.index(part) < entered.index(term)
            assert removed.index(part) > removed.index(term)
    forced = cj.stepwise(full, force="trt:celltype", enter=1e-30)
    assert forced.terms == ["trt", "celltype", "trt:celltype"]


def test_a_term_keeps_the_one_that_holds_its_first_level(data):
    fit = fit_of("factor(trt):karno + factor(prior):karno", data)
    subsets = cj.best_subsets(fit).table
    assert list(subsets.terms) == [("factor(trt):karno",), tuple(fit.terms.index)]


def test_a_part_that_the_strata_absorb_does_not_block_its_interaction(data):
    result = cj.stepwise(fit_of("karno * trt + strata(trt)", data), direction="forward", enter=1)
    assert list(result.steps.term) == ["karno", "trt", "karno:trt"]
    assert list(result.steps.df) == [1, 0, 1]


def test_the_chosen_fit_keeps_rows_options_and_knots(lung):
    lung = lung.assign(entry=lung.time // 5, w=1 + lung.index % 2)
    left, extras = "Surv(entry, time, status) ~", "strata(sex) + offset(age/100)"
    options = {"ties": "breslow", "weights": "w"}
    full = cj.coxph(f"{left} ns(pat.karno, 2) + meal.cal + {extras}", lung, **options)
    result = cj.stepwise(full, direction="backward", stay=0.2)
    assert result.formula == f"{left} ns(pat.karno, 2) + {extras}"
    direct = cj.coxph(result.formula, lung.dropna(subset=["meal.cal", "pat.karno"]), **options)
    fit = pickle.loads(pickle.dumps(result)).fit
    assert (fit.n, fit.n_dropped) == (full.n, full.n_dropped)
    assert_allclose(fit.summary(), direct.summary(), rtol=1e-8)
    new = lung[["pat.karno", "sex", "age"]].head()
    assert_allclose(fit.predict(new), direct.predict(new), rtol=1e-8)
    assert "too narrow" in " ".join(repr(fit).split())


def test_arrays_may_change_after_the_fit(data):
    x = data[["age", "karno", "noise"]].to_numpy(float, copy=True)
    direct = cj.coxph_arrays(x[:, [1]], data.time, data.status)
    full = cj.coxph_arrays(x, data.time, data.status)
    x[:] = 0
    result = cj.stepwise(full)
    assert (result.terms, result.formula) == (["x1"], None)
    assert_allclose(result.fit.predict([[50.0], [70.0]]), direct.predict([[50.0], [70.0]]))


def test_nothing_chosen(data):
    result = cj.stepwise(fit_of("noise + trt", data, max_iter=0))
    assert result.formula == "Surv(time, status) ~ 1"
    assert result.steps.empty and result.fit.coef.empty
    expected = fit_of("noise + trt", data).tests.statistic["score"]
    assert result.residual_test.statistic == pytest.approx(expected)


def test_overlapping_terms_are_tested_on_what_they_add(data):
    fit = fit_of("celltype + large + karno", data)
    step = cj.stepwise(fit, direction="backward", force="large", stay=1e-6).steps.iloc[0]
    plain = fit_of("celltype + karno", data)
    expected = plain.wald_test(["celltypesmallcell", "celltypeadeno"])
    assert (step.term, step.df) == ("celltype", 2)
    assert step.statistic == pytest.approx(expected.statistic)


def test_a_cycle_is_stopped(data):
    result = cj.stepwise(fit_of("karno + age + trt", data), enter=0.9, stay=0.01)
    assert list(result.steps.action) == ["enter", "enter", "remove"]
    assert result.terms == ["karno"]
    assert "earlier model" in repr(result)


def test_an_infinite_coefficient_is_not_removed_by_its_wald_test(data):
    fit = fit_of("early + noise", data.assign(early=1 * (data.time < 20)), max_iter=0)
    with pytest.warns(cj.ConvergenceWarning) as caught:
        result = cj.stepwise(fit, direction="backward")
    assert result.terms == ["early"]
    assert "on the way" in str(caught[0].message)


def test_terms_are_ranked_after_p_underflows(data):
    fit = fit_of("celltype + karno", data.assign(many=1000), frequencies="many", ties="breslow")
    steps = cj.stepwise(fit).steps
    assert (steps.term[1], steps.p[1]) == ("karno", 0)


def test_robust_tests(data):
    fit = fit_of("karno + celltype + cluster(id)", data)
    steps = cj.stepwise(fit, direction="backward", stay=1e-30).steps
    assert list(steps.term) == ["celltype", "karno"]
    assert steps.statistic[1] == pytest.approx(fit.wald_test(list(fit.coef.index[1:])).statistic)

    result = cj.stepwise(fit, force="karno", enter=1e-30)
    assert result.formula.endswith("karno + cluster(id)")
    assert_allclose(result.fit.se, fit_of("karno + cluster(id)", data).se)
    at = fit_of("karno + celltype", data, init=[*result.fit.coef, 0, 0, 0], max_iter=0)
    scores, information = at.residuals("score", by="id").to_numpy(), at.information.to_numpy()
    efficient = scores[:, 1:] - scores[:, :1] * information[0, 1:] / information[0, 0]
    total = efficient.sum(0)
    expected = total @ np.linalg.solve(efficient.T @ efficient, total)
    assert result.residual_test.statistic == pytest.approx(expected)


def test_frequencies_are_repeated_rows_in_any_order_and_units(data):
    few = data.head(100)
    rows = few.loc[few.index.repeat(few.k)].sample(frac=1, random_state=0)
    fits = (
        fit_of("karno + age + trt", few, frequencies="k", robust=True),
        fit_of("karno + age + trt", rows.assign(age=rows.age * 1e9), robust=True),
    )
    counted, repeated = (cj.stepwise(fit, enter=1).steps for fit in fits)
    assert list(counted.term) == list(repeated.term)
    assert_allclose(counted.statistic, repeated.statistic, rtol=1e-6)


@pytest.mark.parametrize(("robust", "test"), [(False, "score"), (True, "robust_score")])
def test_best_subsets_are_those_of_separate_fits(data, robust, test):
    terms = ["celltype", "large", "karno", "trt", "karno:trt"]
    result = cj.best_subsets(fit_of(" + ".join(terms), data, robust=robust), best=10)
    table = result.table
    assert set(table.terms) == {
        subset
        for size in range(1, 6)
        for subset in itertools.combinations(terms, size)
        if "karno:trt" not in subset or {"karno", "trt"} <= {*subset}
    }
    for row in table.itertuples():
        expected = fit_of(" + ".join(row.terms), data, robust=robust).tests.loc[test]
        assert (row.statistic, row.df) == pytest.approx((expected.statistic, expected.df))
    assert (table.groupby("size").statistic.diff().dropna() <= 0).all()
    assert result.refit(5).tests.statistic[test] == pytest.approx(table.statistic[5])
    assert "too narrow" in " ".join(repr(result).split())


def test_matched_sets_stay_matched(data):
    sets = data.assign(case=data.time < 60)
    result = cj.stepwise(cj.clogit("case ~ noise + karno + strata(id)", sets))
    assert result.formula == "case ~ karno + strata(id)"
    direct = cj.clogit(result.formula, sets)
    assert_allclose(result.fit.summary(), direct.summary(), rtol=1e-8)
    assert result.steps.statistic[1] == pytest.approx(direct.tests.statistic["score"])
    assert repr(result.fit).splitlines()[0] == repr(direct).splitlines()[0]


def test_too_many_subsets_are_refused(data):
    x = np.random.default_rng(0).normal(size=(len(data), 22))
    fit = cj.coxph_arrays(x, data.time, data.status, max_iter=0)
    with pytest.raises(ValueError, match="max_size=10"):
        cj.best_subsets(fit)
    assert list(cj.best_subsets(fit, best=1, max_size=2).table["size"]) == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "up"}, "direction must"),
        ({"by": "aic", "enter": 0.1}, "no effect"),
        ({"direction": "forward", "stay": 0.1}, "no effect"),
        ({"enter": 5}, "at most 1"),
        ({"force": "karnoo"}, "Did you mean `karno`"),
        ({"start": 3}, "labels of terms"),
    ],
)
def test_bad_options(full, options, message):
    with pytest.raises(ValueError, match=message):
        cj.stepwise(full, **options)


def test_fits_that_are_refused(data):
    with pytest.raises(ValueError, match="robust variance"):
        cj.stepwise(fit_of("karno + cluster(id)", data), by="aic")
    ridge = fit_of("karno + ridge(age, theta=1)", data)
    for select in (cj.stepwise, cj.best_subsets):
        with pytest.raises(ValueError, match="penalised"):
            select(ridge)
        with pytest.raises(ValueError, match="coxph fit"):
            select("Surv(time, status) ~ karno")
