"""Fitting a Cox model to Parquet files that need not fit in memory."""

import math
import os
from dataclasses import replace
from typing import Any

import pandas as pd

from coxjax import _engine
from coxjax._engine.devices import current
from coxjax._fitted.capabilities import (
    NOT_STREAMED,
    Can,
    Feature,
    present,
    reason_against,
    require,
    sample_features,
)
from coxjax._fitted.options import Options, starting_values, uses_sandwich
from coxjax._fitted.passes import Absent, Rowless
from coxjax._fitted.record import Fitted
from coxjax._interface.fitting import OnStep, counting_steps, finished, maximise, warn_if_doubtful
from coxjax._streaming.backend import Files, Processes, streamed
from coxjax._streaming.design import ScannedDesign, scan_design
from coxjax._streaming.passes import FilePasses, robust_variance
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.team import joined, require_same
from coxjax._tables.parquet import ParquetScan
from coxjax._typing import Floats


def fit_scan(
    formula: str, scan: ParquetScan, options: Options, init: object, **reading: Any
) -> Fitted:
    """`coxph` for files, with `scan_design`'s options. It leaves no scratch files."""
    with joined() as team:
        place = present({Feature.STREAMED: True, Feature.DEVICES: current().several})
        require(Can.FIT, options.features | place, options.ties)
        design = scan_design(formula, scan, **reading)
        per_row = [reading.get(name) for name in ("weights", "frequencies", "cluster")]
        start = starting_values(init, design.sample.names)  # a bad one is refused before the sort
        require_same(
            team,
            formula=(formula, design.sample.names),
            subset=design.subset,
            files=([os.path.getsize(path) for path in scan.paths], design.n, design.n_events),
            options=(
                replace(options, progress=None, penalty=None),
                (*per_row, None if start is None else start.tolist()),
            ),
        )
        kind = Processes if team.size > 1 else Files
        with (
            counting_steps(options.progress) as on_step,
            Scratch(scan.scratch) as scratch,
            streamed(design, options.ties, scratch, team=team, kind=kind) as objective,
        ):
            model = _fit(design, objective, options, start, scratch, on_step)
    warn_if_doubtful(model)
    return model


def _fit(
    design: ScannedDesign,
    objective: _engine.Objective,
    options: Options,
    start: Floats | None,
    scratch: Scratch,
    on_step: OnStep,
) -> Fitted:
    """Everything that a printout shows is found now, while the blocks exist."""
    absent: Any = Absent(NOT_STREAMED)
    sample, robust = objective.sample, None
    _, estimate, penalised = maximise(objective, options, start, on_step)
    features = options.features | sample_features(sample)
    statistic, tested = math.nan, reason_against(Can.GLOBAL_SCORE, features) is None
    if tested:
        statistic = 0 if estimate.redundant.all() else _engine.score_statistic(objective, estimate)

    by_default = sample.cluster is not None or design.fractional_weights
    if by_default if options.robust is None else options.robust:
        robust = robust_variance(objective, design, estimate, scratch, test=tested)
        if sample.cluster is not None:
            counted = replace(sample.cluster, labels=pd.RangeIndex(robust.units))
            sample = replace(sample, cluster=counted)
            uses_sandwich(True, sample)  # refuses a single cluster
    model = Fitted(
        sample=sample,
        recipe=design.recipe,
        source=absent,
        options=options,
        objective=absent,
        estimate=estimate,
        cov=estimate.cov if robust is None else robust.sandwich.covariance(),
        sandwich=None if robust is None else robust.sandwich,
        penalised=penalised,
        declared=frozenset({Feature.STREAMED}),
        rowless=Rowless(
            passes=FilePasses(design, estimate.coef, objective.unit),
            rows=design.n_rows,
            n=design.n,
            n_events=design.n_events,
            score_statistic=statistic,
            robust_score_statistic=math.nan if robust is None else robust.score_statistic,
        ),
    )
    return finished(model, objective)
