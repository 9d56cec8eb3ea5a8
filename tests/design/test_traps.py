"""Responses that are easy to get wrong warn or get the right hint, and sound ones stay quiet."""

import re

import numpy as np
import pandas as pd
import pytest

import coxjax as cj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cohort(**columns):
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"time": rng.integers(1, 9, 60), "e": np.resize([1, 0, 1], 60)})
    d["x"], d["entry"] = rng.normal(size=60), rng.uniform(0, 0.9, 60)
    return d.assign(**{name: np.resize(values, 60) for name, values in columns.items()})


@pytest.fixture(params=["coxph", "streamed", "survfit"])
def analyse(request, tmp_path):
    def streamed(formula, d):
        pytest.importorskip("pyarrow")
        d.to_parquet(tmp_path / "d.parquet")
        return cj.coxph(formula, cj.scan_parquet(tmp_path / "d.parquet"))

    return streamed if request.param == "streamed" else getattr(cj, request.param)


def test_a_flag_for_censoring_as_the_event(analyse):
    for name in ("CNSR", "PFSCNSR", "is_censored"):
        with pytest.warns(UserWarning, match=f"`{name} == 0`"):
            analyse(f"Surv(time, {name}) ~ 1", cohort(**{name: [0, 1]}))
    quiet = cohort(
        **dict.fromkeys(["CNSR", "cens", "censor", "uncensored", "not_censored"], (0, 1))
    )
    for event in ("CNSR == 0", "1 - CNSR", *quiet.columns[-4:]):
        analyse(f"Surv(time, {event}) ~ 1", quiet)


@pytest.mark.parametrize(
    ("event", "values", "hint"),
    [
        ("CNSR", [0, 1, 2], "`CNSR == 0`"),
        ("1 - CNSR", [0, 1, 2], "`CNSR == 0`"),
        ("s", ["DECEASED", "LIVING"], '`s == "DECEASED"`'),
        ("s", ["0:LIVING", "1:DECEASED"], '`s == "1:DECEASED"`'),
        ("s", ["Alive", "Dead", "Not Reported"], '`s == "Dead"`'),
        ("s", ["event", "no event"], '`s == "event"`'),
        ("s", ["Progressed", "Progression-free"], '`s == "Progressed"`'),
        ("s", ["no", "yes"], '`s == "yes"`'),
        ("alive", ["no", "yes"], '`alive == "no"`'),
        ("censored", ["N", "Y"], '`censored == "N"`'),
        ("s", ["A", "B"], "`s == ...`"),
        ("s", [0, 1, 9], "`s == 1`"),
        ("s", list(range(30)), "times come first"),
    ],
)
def test_the_hint_names_the_event(event, values, hint):
    with pytest.raises(cj.DataError, match=re.escape(hint)):
        cj.coxph(f"Surv(time, {event}) ~ x", cohort(**{event.split()[-1]: values}))


@pytest.mark.parametrize("values", [[0, 1, 2], ["censor", "relapse", "death"]])
def test_competing_causes_point_to_their_own_functions(analyse, values):
    hint = f"censored={values[0]!r} to state_probabilities.*finegray or coxph_states"
    with pytest.raises(cj.DataError, match=hint) as error:
        analyse("Surv(time, s) ~ 1", cohort(s=values))
    assert ("==" in str(error.value)) == (analyse is not cj.survfit)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, e) ~ x + x:log(time)",
        "Surv(time / 7, e) ~ x + strata(time > 4)",
        "Surv(time - entry, e) ~ x:time",
        "Surv(entry, time, e) ~ x:time",
    ],
)
def test_the_follow_up_time_on_the_right(formula):
    with pytest.warns(UserWarning, match="`time` ends follow-up"):
        cj.coxph(formula, cohort())


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time - entry, e) ~ entry",
        "Surv(entry, entry + time, e) ~ x:entry",
        "Surv(t, e) ~ x + tt(x * log(t))",
        "Surv(before, time, e) ~ x:time",  # as if split at every event time
    ],
)
def test_times_that_are_known_in_advance(formula):
    d = cohort()
    assert cj.coxph(formula, d.assign(t=d["time"], before=d["time"] - 1)).converged


def test_dropping_leaves_one_kind_of_row(analyse):
    d = cohort()
    with pytest.warns(UserWarning, match="Every censored row lacks `time`"):
        analyse("Surv(time, e) ~ 1", d.assign(time=d["time"].where(d["e"] == 1)))
    says = pytest.warns if analyse is cj.survfit else pytest.raises
    with says((UserWarning,) if analyse is cj.survfit else cj.DataError, match="Every event lacks"):
        analyse("Surv(time, e == 1) ~ 1", d.assign(time=d["time"].where(d["e"] == 0)))
    assert analyse("Surv(time, e) ~ 1", d.assign(e=1, time=d["time"].where(d["x"] > 0)))


def test_bracketed_words_for_missing(analyse):
    d = cohort(race=["a", "b", "[Not Available]", "b"], band=["[0, 5)", "[5, 9]"])
    for terms in ("race", "strata(race)"):
        with pytest.warns(UserWarning, match="Not Available"):
            analyse(f"Surv(time, e) ~ {terms}", d)
    analyse("Surv(time, e) ~ factor(race)", d)
    analyse("Surv(time, e) ~ band", d)


def test_identifiers_may_differ_only_in_case():
    ids = [f"{a}{i}{b}" for i in range(60) for a, b in (("kQ", "z"), ("KQ", "z"))]
    d = pd.concat([cohort(), cohort()])
    assert cj.coxph("Surv(time, e) ~ x", d, cluster=ids).n == 120


@pytest.mark.parametrize(
    "function", [cj.coxph, cj.survfit, cj.state_probabilities, cj.coxph_states]
)
def test_a_power_outside_i_warns_once(function):
    options = {} if function in (cj.coxph, cj.survfit) else {"censored": 0}
    with pytest.warns(UserWarning, match="crosses a term with itself") as caught:
        function("Surv(time, e) ~ g**2", cohort(g=[0, 1]), **options)
    assert len(caught) == 1


def test_curves_by_an_ordered_factor_name_the_spelling_that_works():
    with pytest.raises(cj.FormulaError, match=r"Write factor\(\)"):
        cj.survfit("Surv(time, e) ~ ordered(g)", cohort(g=[0, 1]))


@pytest.mark.parametrize("text", ["15may90", "Jan 5, 14", "01. 02. 2020"])
def test_an_unsettled_date_is_called_one(text):
    with pytest.raises(cj.DataError, match=r"or the century.*date_order"):
        cj.coxph("Surv(exit - began, e) ~ x", cohort(exit=[text], began=["1980-01-01"]))


@pytest.mark.parametrize(
    ("function", "options"),
    [(cj.state_probabilities, {}), (cj.coxph_states, {}), (cj.finegray, {"cause": "a"})],
)
def test_state_models_warn_of_losing_every_censored_row(function, options):
    d = cohort(end=["a", "b", "censor"], g=[0, 1])
    d["time"] = d["time"].where(d["end"] != "censor")
    with pytest.warns(UserWarning, match="Every censored row lacks `time`"):
        function("Surv(time, end) ~ g", d, **options)


@pytest.mark.parametrize(
    ("name", "values", "hint"), [("end", ["Alive", "Dead"], '"Dead"'), ("CNSR", [0, 1, 2], "0")]
)
def test_person_years_propose_the_value_that_is_the_event(name, values, hint):
    with pytest.raises(cj.DataError, match=re.escape(f"event=data['{name}'] == {hint}")):
        cj.person_years(cohort(**{name: values}), followup="time", event=name)


@pytest.mark.parametrize("name", ["CNSR", "is_alive"])
def test_a_censoring_flag_warns_wherever_it_is_named(name):
    d = cohort(**{name: [0, 1, 0]})
    with pytest.warns(UserWarning, match=f"`{name} == 0`"):
        cj.survfit(f"Surv(time, {name}) ~ 1", d)
    with pytest.warns(UserWarning, match=r"\] == 0"):
        cj.person_years(d, followup="time", event=name)
    with pytest.warns(UserWarning, match="pass censored=1"):
        cj.split_followup(d, [4], stop="time", event=name)
    pieces = cj.split_followup(d, [4], stop="time", event=name, censored=1)
    assert (pieces["event"] == 0).sum() == (d[name] == 0).sum()
    cj.person_years(d, followup="time", event=d[name] == 0)
