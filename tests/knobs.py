"""The private limits that tests lower, to reach cheaply the branches that large data take.

No other test names them, so a change inside the package is mended here alone.
"""

from collections import OrderedDict

import numpy as np

from coxjax._engine import devices, fitting, objective, time_terms
from coxjax._engine.backends import blocks

_LIMITS = {
    "copied_values": "_tables.snapshots._SMALL",
    "sampled_rows": "_tables.snapshots._MOST_ROWS",
    "design_memory": "_limits.memory_bytes",
    "line_bytes": "_files.delimited._MAX_LINE",
    "text_block_bytes": "_files.delimited._BLOCK_BYTES",
    "text_column_bytes": "_files.delimited._BLOCK_BYTES_PER_COLUMN",
    "text_chunk_cells": "_files.read._CELLS_PER_CHUNK",
    "text_memory": "_files.read.memory_bytes",
    "always_unpacked": "_files.content._ALWAYS_UNPACKED",
    "file_bytes": "_files.content._MAX_BYTES",
    "scan_rows": "_streaming.rows._CHUNK_ROWS",
    "pending_examples": "_streaming.survey._MIN_PENDING",
    "run_bytes": "_streaming.external_sort._RUN_BYTES",
    "batch_bytes": "_streaming.external_sort._BATCH_BYTES",
    "page_bytes": "_streaming.external_sort._PAGE_BYTES",
    "fan_in": "_streaming.external_sort._FAN_IN",
    "share_sample": "_streaming.sorting._SAMPLE",
    "block_rows": "_streaming.blocks._MOST_ROWS",
    "block_memory": "_streaming.blocks.memory_bytes",
    "curve_memory": "_streaming.passes.memory_bytes",
    "listed_units": "_streaming.bootstrap.MOST_LISTED",
    "dealt_values": "_streaming.team._ROUND",
    "command_memory": "_cli.reading.memory_bytes",
    "at_risk_block": "_engine.counts._BLOCK",
    "cached_pairs": "_analyses.accuracy.concordance._CACHED",
    "headline_rows": "_analyses.accuracy.concordance._HEADLINE_ROWS",
    "expected_tile": "_analyses.expected.cox._TILE",
    "expected_pairs": "_analyses.expected.cox._MAX_PAIRS",
    "unbinned_rows": "_analyses.curves.agreement._EXACT_ROWS",
    "most_mean_times": "_analyses.curves.agreement._MAX_TIMES",
    "fewest_mean_times": "_analyses.curves.agreement._MIN_TIMES",
    "mean_cells": "_analyses.curves.agreement._CHUNK_CELLS",
    "variance_block": "_analyses.states.aalen._BLOCK",
    "estimate_cells": "_analyses.states.aalen.MAX_CELLS",
    "prediction_cells": "_analyses.states.predict._CHUNK_CELLS",
    "process_times": "_analyses.checking.process.MOST_TIMES",
    "predicted_cells": "_fitted.prediction._CHUNK_CELLS",
    "saved_frailties": "_analyses.curves.cox_paths.DENSE",
    "seconds_per_value": "_analyses.resampling.refitting._SECONDS_PER_VALUE",
}


def set_limits(patch, **sizes):
    """Any of the limits above, by name. A `memory` is in bytes."""
    for name, size in sizes.items():
        value = (lambda size=size: size) if name.endswith("memory") else size
        patch.setattr(f"coxjax.{_LIMITS[name]}", value)


def several_blocks_from(monkeypatch, rows):
    """Cut more rows than this into several blocks."""
    monkeypatch.setattr(blocks, "_MOST_ALONE", rows)


def blocks_of(monkeypatch, size):
    """Blocks of `size` rows, each with a place to spare."""

    def shape(event_time, columns):
        return blocks.Shape(size, size, columns, np.arange(0, len(event_time), size - 1))

    monkeypatch.setattr(objective, "block_shape", shape)


def stacked_blocks_of(monkeypatch, rows):
    monkeypatch.setattr(blocks, "_MOST_STACKED", rows)


def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(devices, "_ALL_ACCELERATORS", True)


def quasi_newton_from(monkeypatch, values):
    """Spare the information in fits with so many rows times columns."""
    monkeypatch.setattr(fitting, "_LARGE", values)


def programs_kept(monkeypatch, count):
    """Hold so many compiled kernels in memory."""
    monkeypatch.setattr("coxjax._engine.compiling.MOST_PROGRAMS", count)


def cache_of(monkeypatch, size):
    """Keep so many bytes of compiled kernels between processes."""
    monkeypatch.setattr("coxjax._engine.executables.MAX_BYTES", size)


def forget_programs(monkeypatch):
    """As in a new process."""
    monkeypatch.setattr("coxjax._engine.compiling._programs", OrderedDict())


def smallest_time_tiles(monkeypatch):
    monkeypatch.setattr(time_terms, "_CELLS", 1)


def sparse_frailties_from(monkeypatch, groups):
    monkeypatch.setattr("coxjax._penalties.frailty.solution._FULL", groups)


def frailty_curves_by_products(monkeypatch, directions=None):
    """Treat any frailty as one of many groups, whose curves have at most so many `directions`."""
    for module in ("_fitted.joint", "_analyses.curves.cox_paths"):
        monkeypatch.setattr(f"coxjax.{module}.DENSE", 0)
    if directions is not None:
        monkeypatch.setattr("coxjax._analyses.curves.cox_paths._MOST_DIRECTIONS", directions)


def rehearse_tuning(monkeypatch, rehearsed):
    """Whether to tune on the likelihood's quadratic first, as large fits do."""
    monkeypatch.setattr("coxjax._penalties.fitting.is_large", lambda *_: rehearsed)


def trim_risk_sets_from(monkeypatch, rows):
    monkeypatch.setattr("coxjax._research.losses._LARGE", rows)


def alter_refits(patch, alter):
    """Pass each estimate with some coefficients held through `alter(estimate, free)`."""
    from coxjax._analyses.selection.holding import refit

    def altered(model, free, *values, **start):
        return alter(refit(model, free, *values, **start), free)

    for module in ("holding", "comparing"):
        patch.setattr(f"coxjax._analyses.selection.{module}.refit", altered)


def models_fitted_alone(patch):
    """A list that gains each of many models that the batches leave to the ordinary engine."""
    from coxjax._engine.many import Fits

    models, fit_alone = [], Fits.fit_alone
    patch.setattr(Fits, "fit_alone", lambda *a: (models.append(a[1]), fit_alone(*a)))
    return models
