"""The builders name, order and drop columns alike, so that one can feed another."""

import pandas as pd
import pytest

import coxjax as cj

DATA = pd.DataFrame({"x": [5, 6], "out": [9, 7], "in": [1, 2], "who": ["b", "a"]}, index=[3, 3])
ROLES = {"id": "who", "start": "in", "stop": "out"}
FALLS = {"who": ["a"], "t": [4]}


def test_columns():
    options, data = ROLES | {"names": {"stop": "day"}}, DATA.assign(dead=[1, 0])
    for rows, added in [
        (cj.event_history(data, event="dead", **options).table, []),
        (cj.split_followup(data, 4, event="dead", **options), ["period"]),
        (cj.recurrent_events(DATA, FALLS, time="t", **options), ["enum"]),
        (
            cj.transition_rows(data, state="dead", censored=0, **options),
            ["from_state", "to_state", "transition"],
        ),
    ]:
        assert list(rows) == ["who", "start", "day", "event", "x", *added]
        assert rows.iloc[-1][["who", "day", "x"]].tolist() == ["b", 9, 5]
        assert rows.index.equals(pd.RangeIndex(len(rows)))


def test_cutting_a_layout_cannot_repeat_its_events():
    rows = cj.recurrent_events(DATA, FALLS, time="t", **ROLES)
    roles = {"id": "who", "start": "start", "stop": "stop"}
    with pytest.raises(cj.DataError, match="Name it in event="):
        cj.event_history(rows, **roles)
    assert cj.event_history(rows, **roles, event="event").split(3).table.event.sum() == 1
