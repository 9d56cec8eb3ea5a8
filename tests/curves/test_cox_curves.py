"""Curves from a Cox fit, against R, closed forms and each other."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import coxjax as cj
from coxjax._analyses.curves.running import accumulate_runs
from coxjax._fitted.times import log_covering_sums

R = json.loads((Path(__file__).parents[1] / "reference" / "cox_curves.json").read_text())
ESTIMATORS = ["breslow", "efron", "kalbfleisch-prentice"]
ESTIMATES = ["survival", "se", "lower", "upper", "cumhaz", "cumhaz_se"]
NEW = pd.DataFrame({"karno": [40, 80], "treated": [1, 0], "o": [0.1, 0.3], "prior": [10, 0]})
TIMES = [1, 3, 6, 12]
DELAYED = "Surv(entry, month, status) ~ karno + treated + strata(prior)"


@pytest.fixture(scope="module")
def data():
    d = cj.datasets.load("veteran")
    i, month = np.arange(len(d)), np.ceil(d["time"] / 30)
    d = d.assign(month=month, entry=np.minimum(i % 3, month - 1), w=0.5 + i % 4 / 2, centre=i % 25)
    return d.assign(o=d["diagtime"] / 50, treated=d["trt"] - 1)


@pytest.fixture(scope="module")
def fits(data):
    formula = "Surv(month, status) ~ karno + treated"
    return {
        "plain": cj.coxph(formula, data),
        "weighted": cj.coxph(formula + " + offset(o)", data, weights="w"),
        "delayed": cj.coxph(DELAYED, data, weights="w", cluster="centre"),
    }


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", list(R))
def test_curves_and_errors_equal_r(fits, name, estimator):
    got = fits[name].survfit(NEW, estimator=estimator).at(TIMES)
    for column, want in R[name][estimator].items():
        assert_allclose(got[column], want, rtol=1e-6, err_msg=column)


def test_the_baseline_is_the_curve_at_zero(fits):
    base = fits["delayed"].baseline_hazard()
    table = fits["delayed"].survfit({"karno": [0, 0], "treated": [0, 0], "prior": [0, 10]}).table
    assert base["curve"].unique().tolist() == ["prior=0", "prior=10"]
    assert_allclose(base[["time", "cumhaz"]], table.query("n_event > 0")[["time", "cumhaz"]])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_frequencies_equal_repeated_rows(data, estimator):
    counts = np.arange(len(data)) % 3
    counted = cj.coxph(DELAYED, data, frequencies=counts)
    repeated = cj.coxph(DELAYED, data.loc[data.index.repeat(counts)])
    a, b = (fit.survfit(NEW, estimator=estimator).table for fit in (counted, repeated))
    assert_allclose(a, b, rtol=1e-7)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_units_and_origins_do_not_matter(data, fits, estimator):
    def moved(d):
        return d.assign(karno=(d["karno"] + 1e5) * 1e-9)

    tenths = moved(data).assign(month=data["month"] * 0.1, entry=data["entry"] * 0.1)
    fit = cj.coxph(DELAYED, tenths.iloc[::-1], weights="w", cluster="centre")
    times, want = [0.1, 0.3, 0.6, 1.2], fits["delayed"].survfit(NEW, estimator=estimator).at(TIMES)
    got = fit.survfit(moved(NEW), estimator=estimator).at(times)
    assert_allclose(got[ESTIMATES], want[ESTIMATES], rtol=1e-6)
    fast = fit.predict_survival(moved(NEW), times, estimator=estimator)
    assert_allclose(fast.to_numpy().ravel(), want["survival"], rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="Centre them"):
        fit.baseline_hazard()


@pytest.mark.parametrize("low", [-1.0, -40.0])
def test_the_product_limit_solves_its_equation_however_small_the_survivors_risk(low):
    eta = np.array([0.0, 1.0, low, low])
    fit = cj.coxph("Surv(t) ~ offset(o)", {"t": [1, 1, 2, 2], "o": eta})
    r = np.exp(eta)
    h = brentq(lambda h: np.log((r[:2] / np.expm1(h * r[:2])).sum() / r[2:].sum()), 1e-3, 100)
    got = fit.predict_survival({"o": [-3.0]}, [1, 2], estimator="kalbfleisch-prentice")
    assert_allclose(got.iloc[0], [np.exp(-h * np.exp(-3)), 0], rtol=1e-10)


def test_a_model_without_covariates_needs_no_newdata(data, fits):
    fit = cj.coxph("Surv(month, status) ~ strata(prior)", data)
    table = fit.survfit(estimator="kalbfleisch-prentice").table
    assert table["curve"].unique().tolist() == ["prior=0", "prior=10"]
    for _, curve in table.groupby("curve"):
        n, d = curve["n_risk"], curve["n_event"]
        product = (1 - d / n).cumprod()
        assert_allclose(curve["survival"], product)
        assert_allclose(curve["se"][:-1], (product * (d / n / (n - d)).cumsum() ** 0.5)[:-1])
    with pytest.raises(ValueError, match="needs newdata"):
        fits["plain"].survfit()


def slow_breslow(data, fit, x_at, prior_at, after=0):
    """The event times of a path, each jump with its variance, and its gradient."""
    x, coef = data[["karno", "treated"]].to_numpy(float), fit.coef.to_numpy()
    found = []
    for t in range(after + 1, 35):
        here = (data["prior"] == prior_at(t)) & (data["entry"] < t) & (t <= data["month"])
        if events := (data["w"] * data["status"])[here & (data["month"] == t)].sum():
            risk = (data["w"] * here).to_numpy() * np.exp((x - x_at(t)) @ coef)
            jump = events / risk.sum()
            found.append((t, jump, jump**2 / events, jump * (x_at(t) - risk @ x / risk.sum())))
    return [np.array(column) for column in zip(*found, strict=True)]


@pytest.mark.parametrize("given", [None, 2])
def test_a_path_through_two_strata_equals_a_slow_sum(data, fits, given):
    fit = fits["delayed"]
    path = NEW.assign(entry=[0, 4], month=[4, 40], who="b").iloc[::-1]
    rows = pd.concat([path, NEW.head(1).assign(entry=0, month=40, who="a")])
    curves = fit.survfit(rows, id="who", estimator="breslow", given=given)
    time, jump, variance, slope = slow_breslow(
        data, fit, lambda t: [40, 1] if t <= 4 else [80, 0], lambda t: 10 * (t <= 4), given or 0
    )
    got, q = curves.at(time), slope.cumsum(0)
    want = np.sqrt(variance.cumsum() + ((q @ fit.cov.to_numpy()) * q).sum(1))
    assert_allclose(got.query("curve == 'b'")[["cumhaz", "cumhaz_se"]].T, [jump.cumsum(), want])
    constant = fit.survfit(NEW.head(1), estimator="breslow", given=given).at(time)
    assert_allclose(got.query("curve == 'a'")[ESTIMATES], constant[ESTIMATES])


def test_restricted_means_follow_the_delta_method(data, fits):
    fit, tau = fits["delayed"], 9.5
    areas, in_jumps, in_coef = [], [], []
    for x in ([40, 1], [80, 0]):
        time, jump, variance, slope = slow_breslow(data, fit, lambda _, x=x: x, lambda _: 0)
        widths = np.diff(np.minimum([0, *time, tau], tau))

        def area(jump, widths=widths):
            return np.exp(-np.append(0, jump.cumsum())) @ widths

        gradient = np.array([area(jump + 1e-20j * e).imag * 1e20 for e in np.eye(len(jump))])
        areas.append(area(jump))
        in_jumps.append(gradient * np.sqrt(variance))
        in_coef.append(gradient @ slope)

    def se(contrast):
        a, q = np.dot(contrast, in_jumps), np.dot(contrast, in_coef)
        return np.sqrt(a @ a + q @ fit.cov.to_numpy() @ q)

    curves = pickle.loads(pickle.dumps(fit.survfit(NEW.assign(prior=0), estimator="breslow")))
    assert_allclose(
        curves.restricted_mean(tau)[["mean", "se"]].T, [areas, [se([1, 0]), se([0, 1])]]
    )
    assert_allclose(curves.restricted_mean_difference(tau)["se"], se([-1, 1]))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("given", [None, 2, "entry"])
def test_the_fast_route_reads_the_same_curves(data, fits, estimator, given):
    fit, times = fits["delayed"], [12, 0, 2, 1, 2, 5.5, 99]
    new = data.iloc[::7].copy()
    new.loc[7, "karno"] = new.loc[14, "prior"] = new.loc[21, "entry"] = np.nan
    fast = fit.predict_survival(new, times, given=given, estimator=estimator)
    assert fast.index.equals(new.index)
    assert fast.columns.tolist() == times
    assert fast.isna().all(axis=1).sum() == (3 if given == "entry" else 2)
    curves = fit.survfit(new, given=given, estimator=estimator)
    assert_allclose(fast.to_numpy().ravel(), curves.at(times)["survival"])
    assert curves.restricted_mean(9)["se"].isna().tolist() == fast[0].isna().tolist()


def test_conditional_survival_is_a_ratio(data, fits):
    whole = fits["plain"].predict_survival(data, [1, 2, 6])
    later = fits["plain"].predict_survival(None, [1, 2, 6], given=[2] * len(data))
    assert_allclose(later, np.minimum(whole.div(whole[2], axis=0), 1))


def test_a_small_hazard_after_a_huge_one_keeps_its_digits():
    data = {"start": [0, 1, 1], "stop": [1, 2, 3], "event": [1, 1, 0], "o": [-80.0, 0, 0]}
    fit = cj.coxph("Surv(start, stop, event) ~ offset(o)", data)
    assert_allclose(fit.predict_survival({"o": [0]}, 2, given=1), np.exp(-0.5))
    assert_allclose(fit.survfit({"o": [0]}, given=1).at(2)["survival"], np.exp(-0.5))


def test_a_stratum_without_events_stays_at_one(data):
    fit = cj.coxph(DELAYED, data.assign(status=data["status"] * (data["prior"] == 0)))
    assert (fit.predict_survival(NEW, TIMES).loc[0] == 1).all()
    assert (fit.survfit(NEW).table.query("curve == 0")["survival"] == 1).all()


def test_an_array_fit_takes_paths(data):
    x = data[["karno"]].to_numpy()
    fit = cj.coxph_arrays(x, data["month"], data["status"], start=data["entry"])
    path = fit.survfit({"x": [[40], [40]], "start": [0, 3], "time": [3, 50]}, id=[1, 1])
    assert_allclose(path.at(TIMES)[ESTIMATES], fit.survfit([[40]]).at(TIMES)[ESTIMATES])


def test_doubtful_fits_warn_and_give_no_errors(data):
    with pytest.warns(cj.ConvergenceWarning):
        fit = cj.coxph("Surv(month, status) ~ lived", data.assign(lived=1 - data["status"]))
    with pytest.warns(cj.ConvergenceWarning, match="lived"):
        curves = fit.survfit({"lived": [0]})
    assert curves.table[["se", "lower", "upper", "cumhaz_se"]].isna().all(axis=None)
    assert curves.restricted_mean(5)["se"].isna().all()
    with pytest.warns(cj.ConvergenceWarning, match="lived"):
        fit.predict_survival({"lived": [0]}, 1)
    with pytest.warns(cj.ConvergenceWarning, match="lived"):
        fit.baseline_hazard()


@pytest.mark.filterwarnings("error")
def test_redundant_columns_warn_only_where_they_matter(data, fits):
    def more(d):
        return d.assign(twin=0.3 * d["karno"] + 7, constant=0.1)

    fit = cj.coxph("Surv(month, status) ~ karno + treated + twin + constant", more(data))
    assert_allclose(fit.survfit(more(NEW)).table, fits["plain"].survfit(NEW).table, rtol=1e-7)
    with pytest.warns(UserWarning, match="row 1: .* twin"):
        fit.survfit(more(NEW).assign(twin=[19, 0]))
    with pytest.warns(UserWarning, match="row 0: .* constant"):
        fit.predict_survival(more(NEW).assign(constant=[1, 0.1]), TIMES)


def test_too_many_curves_are_refused(lung_fit):
    many = dict.fromkeys(["age", "sex", "ph.ecog"], np.ones(300_000))
    with pytest.raises(ValueError, match="predict_survival"):
        lung_fit.survfit(many)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "kaplan-meier"}, "estimator must be"),
        ({"conf_type": "arcsine"}, "conf_type must be"),
        ({"level": 95}, "level must"),
        ({"given": np.nan}, "finite"),
        ({"given": [1, 2, 3]}, "3 values"),
        ({"given": ["a", "b"]}, "as numbers"),
        ({"id": [1, 1]}, "overlap"),
        ({"id": [1, np.nan]}, "missing"),
    ],
)
def test_bad_requests_are_refused(fits, options, message):
    with pytest.raises(ValueError, match=message):
        fits["delayed"].survfit(NEW.assign(entry=[0, 3], month=[4, 9]), **options)


def test_a_difference_of_areas_over_different_spans_warns(fits):
    fits["delayed"].survfit(NEW, given=2).restricted_mean_difference(9)
    with pytest.warns(UserWarning, match="begin at different times, from 1 to 3"):
        fits["delayed"].survfit(NEW, given=[1, 3]).restricted_mean_difference(9)


@pytest.mark.parametrize("scale", [1, 100])
def test_sums_over_runs_equal_loops(scale):
    edges = scale * np.array([0, 0, 1, 4, 6, 6, 23, 60])
    values = np.random.default_rng(0).normal(size=edges[-1])
    want = np.concatenate([run.cumsum() for run in np.split(values, edges[1:-1])])
    assert_allclose(accumulate_runs(np.add, values, edges), want)


def test_sums_over_ranges_equal_loops():
    rng = np.random.default_rng(0)
    values = rng.normal(size=60)
    lo, hi = np.sort(rng.integers(0, 14, (2, 60)), axis=0)
    want = [np.exp(values[(lo <= k) & (k < hi)]).sum() for k in range(13)]
    assert_allclose(np.exp(log_covering_sums(values, lo, hi, 13)), want)


def test_conditioning_on_a_time_after_follow_up_warns(fits):
    with pytest.warns(UserWarning, match="follow-up in row 1"):
        fits["delayed"].predict_survival(NEW, 60, given=[3, 50])
    with pytest.warns(UserWarning, match="follow-up in rows 0, 1"):
        fits["delayed"].survfit(NEW, given=50)
