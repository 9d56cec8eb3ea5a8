"""Multi-state Cox models, against R, separate fits, and a slow delta method."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import coxjax as cj
from tests import knobs

R = json.loads((Path(__file__).parents[1] / "reference/multistate.json").read_text())
FORMULA = "Surv(start, stop, state) ~ age + sex"
NEW = pd.DataFrame({"age": [60, 80], "sex": ["F", "M"]})
TIMES = [72, 120, 240]
ORDER = [2, 3, 0, 1, 4, 5]  # R's, in which pcm comes before death


@pytest.fixture(scope="module")
def rows():
    d = cj.datasets.load("mgus2").query("id <= 450")
    ill, last = d["pstat"] == 1, np.where(d["death"] == 1, "death", "censor")
    stop = d["ptime"] - 0.5 * (ill & (d["ptime"] == d["futime"]))
    first = d.assign(start=0.0, stop=stop, state=np.where(ill, "pcm", last), now="initial")
    second = d.assign(start=stop, stop=d["futime"], state=last, now="pcm")[ill]
    d = pd.concat([first, second], ignore_index=True)
    return d.assign(w=1 + d["id"] % 3 / 2)


@pytest.fixture(scope="module")
def fit(rows):
    return cj.coxph_states(FORMULA, rows, id="id")


def values(curves, times=TIMES):
    return curves.at(times)[["probability", "se"]].to_numpy()


@pytest.mark.parametrize(
    ("case", "options", "order"),
    [
        ("separate", {}, ORDER),
        ("breslow", {"ties": "breslow"}, ORDER),
        ("weighted", {"weights": "w"}, ORDER),
        ("shared", {"only": {"age": "* -> death"}, "shared": "age"}, [2, 1, 0, 3]),
    ],
)
def test_matches_r(rows, case, options, order):
    fit, want = cj.coxph_states(FORMULA, rows, id="id", **options), R[case]
    assert_allclose(fit.coef.iloc[order], want["coef"], rtol=1e-7)
    assert_allclose(fit.se.iloc[order], want["se"], rtol=1e-7)
    assert_allclose(fit.loglik, want["loglik"], rtol=1e-11)
    curves = fit.state_probabilities(NEW, estimator="breslow")
    assert_allclose(values(curves)[:, 0], want["probability"], rtol=1e-7)


def test_a_later_state_follows_its_own_fit(rows, fit):
    formula, ill = "Surv(start, stop, state == 'death') ~ age + sex", rows.query("now == 'pcm'")
    later = cj.coxph(formula, ill, cluster="id")
    want = later.survfit(NEW, given=60).at(TIMES)[["survival", "se"]]
    got = values(fit.state_probabilities(NEW, state="pcm", given=60))[2::3]
    assert_allclose(got, want, rtol=1e-7)
    got, want = (f.ph_test("identity").table["statistic"].to_numpy() for f in (fit, later))
    assert_allclose(got[4:6], want[:2], rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("sex + ridge(age, w, theta = 50, scale = FALSE)", {}),
        ("pspline(age, df = 2, Boundary.knots = c(20, 100))", {}),
        ("age + sex", {"firth": True, "robust": False}),
        ("age + sex", {"penalty": lambda b: 3 * (b**2).sum()}),
        ("age + sex", {"ties": "discrete", "robust": False}),
        ("sex + tt(age * log(t))", {}),
    ],
)
def test_each_transition_is_its_own_fit(rows, right, options, tmp_path):
    fit = cj.coxph_states(f"Surv(start, stop, state) ~ {right}", rows, id="id", **options)
    own = [
        cj.coxph(f"Surv(start, stop, state == '{to}') ~ {right}", at, cluster="id", **options)
        for _, (now, to, *_) in fit.transitions.iterrows()
        for at in [rows[rows["now"] == now]]
    ]
    assert_allclose(fit.coef, pd.concat([each.coef for each in own]), rtol=1e-4)
    assert_allclose(fit.se, pd.concat([each.se for each in own]), rtol=1e-4)
    assert_allclose(fit.terms, pd.concat([each.terms for each in own]), rtol=1e-4)
    fit.save(tmp_path / "fit")
    new = NEW.assign(w=1.5)
    for each in (fit, cj.load(tmp_path / "fit")):
        assert str(each) == str(fit)
        if "tt" in right:
            with pytest.raises(ValueError, match="changes with time"):
                each.state_probabilities(new)
            continue
        got = values(each.state_probabilities(new, state="pcm", given=60))[2::3]
        want = own[2].survfit(new, given=60).at(TIMES)[["survival", "se"]]
        assert_allclose(got, want, rtol=1e-4)


def test_a_frailty_and_a_shared_ridge_are_those_of_rows_stacked_by_hand(rows, tmp_path):
    rows = rows.assign(site=rows["id"] % 7)
    ridge, frailty = "ridge(age, theta = 900, scale = FALSE)", "frailty(site, df = 3)"
    formula = f"Surv(start, stop, state) ~ {ridge} + {frailty}"
    fit = cj.coxph_states(formula, rows, id="id", shared=ridge)
    parts = [
        rows[rows["now"] == now].assign(move=name, event=rows["state"] == to)
        for name, (now, to, *_) in fit.transitions.iterrows()
    ]
    formula = f"Surv(start, stop, event) ~ {ridge} + {frailty} + strata(move)"
    slow = cj.coxph(formula, pd.concat(parts, ignore_index=True))
    assert_allclose(fit.terms, slow.terms, rtol=1e-6)
    assert_allclose(fit.frailties, slow.frailties, rtol=1e-6)
    assert_allclose(fit.frailty_test(), slow.frailty_test(), rtol=1e-4, atol=1e-8)
    fit.save(tmp_path / "fit")
    for each in (fit, cj.load(tmp_path / "fit")):
        assert "Gamma frailty: 7 groups (site)" in str(each)
        for new in (NEW, NEW.assign(site=[2, 5])):
            curves = each.state_probabilities(new, state="pcm", given=60)
            want = slow.survfit(new.assign(move="pcm -> death"), given=60).at(TIMES)
            assert_allclose(values(curves)[2::3], want[["survival", "se"]], rtol=1e-6)
            assert ("have frailty 1" in str(curves)) == (new is NEW)


def test_special_terms_beside_a_covariate_of_one_state(rows):
    ill, term = rows["now"] == "pcm", "ridge(late, theta = 5)"
    rows = rows.assign(late=rows["age"].where(ill & (rows["id"] % 9 > 0)))
    right = f"{term} + tt(w * log(t))"
    fit = cj.coxph_states(
        f"Surv(start, stop, state) ~ {right}", rows, id="id", only={term: "pcm -> *"}
    )
    own = cj.coxph(f"Surv(start, stop, state == 'death') ~ {right}", rows[ill], cluster="id")
    assert_allclose(fit.summary()[2:], own.summary(), rtol=1e-6)


def test_the_robust_check_keeps_the_transitions_of_a_row_together(rows):
    first = rows.query("now == 'initial'")
    plain, robust = (
        cj.coxph_states("Surv(stop, state) ~ age", first, shared="age", robust=robust)
        for robust in (False, True)
    )
    assert_allclose(plain.ph_test(robust=True).table, robust.ph_test().table)


def test_shared_baseline_matches_r(rows):
    fit = cj.coxph_states(FORMULA, rows, id="id", shared_baseline="* -> death")
    assert fit.coef.index[-1] == "pcm -> death against initial -> death"
    assert_allclose(fit.coef.iloc[[*ORDER, 6]], R["baseline"]["coef"], rtol=1e-7)
    assert_allclose(fit.se.iloc[[*ORDER, 6]], R["baseline"]["se"], rtol=1e-7)


def test_one_transition_is_a_cox_curve(rows):
    d = rows.query("now == 'initial'").assign(state=lambda d: d["state"].replace("pcm", "censor"))
    right, new = "age + strata(sex) + offset(w)", NEW.assign(w=[1.0, 1.5])
    fit = cj.coxph_states(f"Surv(stop, state) ~ {right}", d, weights="w")
    plain = cj.coxph(f"Surv(stop, state == 'death') ~ {right}", d, weights="w")
    assert_allclose(fit.se, plain.se, rtol=1e-9)
    assert_allclose(fit.baseline_hazard()["cumhaz"], plain.baseline_hazard()["cumhaz"], rtol=1e-9)
    for given in (None, 24):
        want = plain.survfit(new, given=given).at(TIMES)[["survival", "se"]]
        assert_allclose(values(fit.state_probabilities(new, given=given))[::2], want, rtol=1e-9)


@pytest.mark.parametrize("baseline", [None, ["initial -> dead", "ill -> dead", "ill -> initial"]])
def test_errors_are_the_delta_method(baseline, monkeypatch):
    """Subjects fall ill and recover, with ties. Everything is differentiated numerically."""
    knobs.set_limits(monkeypatch, prediction_cells=500)
    rng, found = np.random.default_rng(3), []
    for who in range(60):
        now, time, x = "initial", 0, rng.normal()
        while now not in ("dead", "censor") and time < 6:
            other = "ill" if now == "initial" else "initial"
            state, length = rng.choice([other, other, "dead", "censor"]), rng.integers(1, 4)
            found.append((who, time, time + length, now, state, x))
            now, time = state, time + length
    d = pd.DataFrame(found, columns=["who", "start", "stop", "now", "state", "x"])
    options = {"id": "who", "ties": "breslow", "shared_baseline": baseline}
    fit = cj.coxph_states("Surv(start, stop, state) ~ x", d, **options)
    moves, states = fit.transitions, ["initial", "dead", "ill"]
    groups = [[m] for m in moves.index if m not in (baseline or [])] + [baseline] * bool(baseline)
    t = np.arange(1, 7)[:, None]
    inside = (d["start"].to_numpy() < t) & (t <= d["stop"].to_numpy())
    open_to = {m: inside & (d["now"] == a).to_numpy() for m, a in moves["from"].items()}
    ending = {
        m: (t == d["stop"].to_numpy()) & (d["state"] == b).to_numpy()
        for m, b in moves["to"].items()
    }
    events = np.array([sum((open_to[m] & ending[m]).sum(1) for m in g) for g in groups], float)

    def predict(theta):
        coef = dict(zip(fit.coef.index, theta, strict=False))
        counts, steps = theta[len(coef) :].reshape(events.shape), np.zeros((6, 3, 3))

        def risk(m, x):
            return np.exp(coef[f"x ({m})"] * x + coef.get(f"{m} against initial -> dead", 0))

        for group, count in zip(groups, counts, strict=True):
            total = sum(open_to[m] @ risk(m, d["x"].to_numpy()) for m in group)
            jump = count / np.where(total > 0, total, np.inf)
            for m in group:
                a, b = map(states.index, m.split(" -> "))
                steps[:, a, b] += jump * risk(m, 0.7)
                steps[:, a, a] -= jump * risk(m, 0.7)
        return np.linalg.multi_dot(list(expm(steps)))[0]

    theta, p = np.append(fit.coef, events), len(fit.coef)
    slopes = np.array([predict(theta + h) - predict(theta - h) for h in 1e-5 * np.eye(len(theta))])
    slopes /= 2e-5
    cov = np.diag(theta)  # a count's variance is the count
    cov[:p, :p] = fit.cov
    want = np.column_stack([predict(theta), np.sqrt(np.diag(slopes.T @ cov @ slopes))])
    assert_allclose(values(fit.state_probabilities({"x": [0.7]}), [6]), want, rtol=1e-7)


def test_splitting_and_shuffling_rows_changes_nothing(rows, fit):
    middle, cut = (rows["start"] + rows["stop"]) / 2, rows["id"] % 30 == 0
    early = rows.assign(stop=middle, state="censor")[cut]
    late = rows.assign(start=middle.where(cut, rows["start"]))
    split = cj.coxph_states(
        FORMULA, pd.concat([early, late]).sample(frac=1, random_state=0), id="id"
    )
    assert_allclose(split.cov, fit.cov, rtol=1e-7)
    assert_allclose(*(values(f.state_probabilities(NEW)) for f in (split, fit)), rtol=1e-7)


def test_frequencies_are_repeated_rows(rows):
    d = rows.query("now == 'initial' and id <= 300").assign(k=lambda d: d["id"] % 3)
    formula = "Surv(stop, state) ~ age + sex"
    counted = cj.coxph_states(formula, d, frequencies="k", shared="sex")
    repeated = cj.coxph_states(formula, d.loc[d.index.repeat(d["k"])], shared="sex")
    assert counted.n == repeated.n == 300
    pd.testing.assert_frame_equal(counted.transitions, repeated.transitions)
    assert_allclose(*(values(f.state_probabilities(NEW)) for f in (counted, repeated)), rtol=1e-8)
    with pytest.raises(ValueError, match="robust=False"):
        cj.coxph_states(formula, d, frequencies="k", id="id")


def test_robust_without_id_keeps_a_row_together(rows):
    d, formula = rows.query("now == 'initial'"), "Surv(stop, state) ~ age"
    by_row, by_id = (cj.coxph_states(formula, d, **o) for o in ({"robust": True}, {"id": "id"}))
    assert_allclose(by_row.cov, by_id.cov, rtol=1e-9)


def test_result(rows, fit):
    counts = pd.crosstab(rows["now"], rows["state"])
    assert fit.n == len(rows)
    assert [counts.loc[a, b] for a, b in fit.transitions[["from", "to"]].to_numpy()] == list(
        fit.transitions["events"]
    )
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == repr(fit)
    assert "age (pcm -> death)" in repr(fit)
    assert "pcm -&gt; death" in fit._repr_html_()
    new = {"age": [np.nan, 60], "sex": ["F", "F"]}
    got = values(copy.state_probabilities(new, estimator="breslow"), [0, *TIMES])
    assert np.isnan(got[:12]).all()
    assert_allclose(got[12:, 0], [1, 0, 0, *R["separate"]["probability"][:9]], rtol=1e-7)


@pytest.mark.parametrize("other", ["ill", "initial"])
def test_curves_start_where_the_subjects_do(other):
    """Every state can be entered again, so only the first rows tell where subjects start."""
    d = pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 2, 3],
            "start": [4, 2, 0, 0, 3, 0],
            "stop": [6, 4, 2, 3, 5, 7],
            "now": ["well", other, "well", "well", other, "well"],
            "state": ["censor", "well", other, other, "censor", "censor"],
        }
    )
    formula, options = "Surv(start, stop, state) ~ 1", {"id": "id", "initial": "now"}
    fit = cj.coxph_states(formula, d, **options)
    pd.testing.assert_frame_equal(*(fit.state_probabilities(state=s).table for s in (None, "well")))
    if other == "ill":
        with pytest.raises(ValueError, match=r"several states: 'ill', 'well'.*state='well'"):
            cj.coxph_states(formula, d.drop(3), **options).state_probabilities()


def test_an_infinite_coefficient_names_a_remedy_that_exists():
    d = {"time": [1, 2, 3, 4, 5], "state": [1, 2, 0, 1, 0], "x": [1, 3, 2, 0, 1]}
    with pytest.warns(cj.ConvergenceWarning, match="Use firth=True, shared= or only="):
        cj.coxph_states("Surv(time, state) ~ x", d, censored=0)
    for remedy in ({"shared": "x"}, {"firth": True}):
        assert cj.coxph_states("Surv(time, state) ~ x", d, censored=0, **remedy).converged


def test_unsupported_predictions_warn(rows):
    d = rows.query("sex == 'F' or now == 'initial'")
    fit = cj.coxph_states(FORMULA, d, id="id")
    with pytest.warns(UserWarning, match=r"sexM \(pcm -> death\)"):
        fit.state_probabilities(NEW)
    fit = cj.coxph_states("Surv(start, stop, state) ~ age + strata(sex)", d, id="id")
    with pytest.warns(UserWarning, match="nobody was ever at risk of pcm -> death"):
        fit.state_probabilities(NEW)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": "agee"}, "Did you mean `age`"),
        ({"shared": {"age": "death -> pcm"}}, "nobody makes"),
        ({"shared": {"age": "pcm -> death"}}, "two or more"),
        ({"shared": {"age": [["* -> death"], ["initial -> *"]]}}, "two groups"),
        ({"shared": {"age": None}}, "must name transitions"),
        ({"only": ["age"]}, "must map terms"),
        ({"shared_baseline": True}, "must name transitions"),
    ],
)
def test_bad_layouts_are_refused(rows, options, message):
    with pytest.raises(ValueError, match=message):
        cj.coxph_states(FORMULA, rows, id="id", **options)


def test_other_refusals(rows, fit):
    with pytest.raises(cj.DataError, match="at most 100. Check that `stop` is the state"):
        cj.coxph_states("Surv(age, stop) ~ sex", rows, censored=None)
    for newdata, options, message in [
        (None, {}, "needs newdata"),
        (NEW, {"state": "ill"}, "state must be one of"),
        (NEW, {"given": 1000}, "end of follow-up"),
        (NEW.assign(age=25_000), {}, "Check the units"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.state_probabilities(newdata, **options)


def test_curves_say_when_the_robust_variance_is_singular(rows):
    with pytest.warns(cj.ConvergenceWarning, match="3 clusters cannot support"):
        few = cj.coxph_states(FORMULA, rows, id="id", cluster=rows["id"] % 3)
    with pytest.warns(cj.ConvergenceWarning, match="these errors may be far too small"):
        curves = few.state_probabilities(NEW)
    assert "singular" in repr(curves)


def test_a_shared_baseline_is_that_of_the_first_transition_listed():
    data = {"time": [1, 2, 3, 4, 5, 6], "state": ["a", "b", "a", "a", "censor", "censor"]}
    group = ["initial -> b", "initial -> a"]
    fit = cj.coxph_states("Surv(time, state) ~ 1", data, shared_baseline=group)
    assert fit.coef.to_dict() == pytest.approx({"initial -> a against initial -> b": np.log(3)})
    first = fit.baseline_hazard().iloc[0]
    assert first["curve"] == ", ".join(group) and first["cumhaz"] == pytest.approx(1 / 24)
