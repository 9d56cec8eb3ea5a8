"""Fitting from Parquet files. The large row needs up to 17 GB in the temporary folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import coxjax as cj
from benchmarks.measure import (
    Run,
    Settings,
    alternate,
    coefficient_difference,
    difference,
    in_fresh_process,
    peak_memory,
    timed,
)
from benchmarks.report import Line, seconds, speed_up

SMALL, LARGE = 3_000_000, 30_000_000
COLUMNS = [f"x{j}" for j in range(20)]
FORMULA = f"Surv(time, event) ~ {' + '.join(COLUMNS)}"
ROW_GROUP = 122_880  # as DuckDB writes them
MOST_GB = 1.5


def unsorted(settings: Settings) -> list[Line]:
    """The whole process's peak memory, and the answer against the fit in memory."""
    n = settings.size(SMALL)
    with _file(n, tied=False) as path:
        run, peak = in_fresh_process(_first_call, path)
        held = [in_fresh_process(_fit_in_memory, path)]
    gap = difference(run, held)
    work, against = f"{n:,} × 20, unsorted, with covariance", "the fit in memory"
    return [
        _memory_line(n, run, peak, coefficient_difference(run, held)),
        Line(work, "", gap, " apart", at_most=1e-9, against=against, difference=gap),
    ]


def large(settings: Settings) -> list[Line]:
    """The smaller fit is timed warm, so that compilation cannot flatter the growth."""
    small, n = settings.size(SMALL), settings.size(LARGE)
    with _file(small, tied=False) as path:
        _fit(path)
        base = alternate({"small": partial(_fit, path)}, settings.runs)["small"]
    with _file(n, tied=False) as path:
        run, peak = in_fresh_process(_first_call, path)
    growth = Line(
        f"{n:,} × 20, unsorted, growth",
        seconds(run.seconds),
        (run.seconds / n) / (base.seconds / small),
        "× the time per row",
        at_most=1.5,
        against=f"{small:,} rows {seconds(base.seconds)}",
    )
    return [_memory_line(n, run, peak, None), growth]


def presorted(settings: Settings, *, tied: bool) -> list[Line]:
    n = settings.size(SMALL)
    with _file(n, tied=tied, in_order=True) as path:
        first, _ = in_fresh_process(_first_call, path)
        _fit(path)
        others = {"coxstream": partial(_coxstream, path)} if find_spec("coxstream") else {}
        runs = alternate({"coxjax": partial(_fit, path), **others}, settings.runs)
    work = f"{n:,} × 20, sorted, {'tied' if tied else 'untied'}"
    return [speed_up(work, runs.pop("coxjax"), runs, 2, first.seconds)]


def _memory_line(n: int, run: Run, peak: int | None, gap: float | None) -> Line:
    return Line(
        f"{n:,} × 20, unsorted, peak memory",
        seconds(run.seconds),
        None if peak is None else peak / 1e9,
        " GB",
        at_most=MOST_GB,
        first=run.seconds,
        against="" if gap is None else "coefficients in memory",
        difference=gap,
        tolerance=1e-9,
    )


@contextmanager
def _file(n: int, *, tied: bool, in_order: bool = False) -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "rows.parquet")
        in_fresh_process(_write, path, n, tied, in_order)
        yield path


def _write(path: Path, n: int, tied: bool, in_order: bool) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pa.schema({"time": "float64", "event": "int8"} | dict.fromkeys(COLUMNS, "float64"))
    piece, rng = n if in_order else 8 * ROW_GROUP, np.random.default_rng(0)
    # Each seed has its own coefficients, so the times are drawn here, from one model.
    coef = cj.datasets.simulate(1, len(COLUMNS), seed=1).coef.to_numpy()
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for seed, begin in enumerate(range(0, n, piece), 1):
            x = cj.datasets.simulate(min(piece, n - begin), len(COLUMNS), seed=seed).x
            death, censoring = (
                rng.exponential(1000 / np.exp(x @ coef)),
                rng.exponential(1500, len(x)),
            )
            time, event = np.minimum(death, censoring), (death <= censoring).astype(np.int8)
            table = pa.table([np.ceil(time) if tied else time, event, *x.T], schema=schema)
            if in_order:
                table = table.sort_by([("time", "descending")])
            writer.write_table(table, ROW_GROUP)


def _answer(data: object) -> tuple[np.ndarray, np.ndarray]:
    fit = cj.coxph(FORMULA, data)
    return fit.coef, fit.cov


def _fit(path: Path) -> Run:
    return timed(lambda: _answer(cj.scan_parquet(path)))


def _first_call(path: Path) -> tuple[Run, int | None]:
    return _fit(path), peak_memory()


def _fit_in_memory(path: Path) -> Run:
    import pandas as pd

    return timed(lambda: _answer(pd.read_parquet(path)))


def _coxstream(path: Path) -> Run:
    from coxstream import CoxStream

    def fit() -> tuple[np.ndarray, np.ndarray]:
        model = CoxStream().fit_parquet(str(path), "time", "event", COLUMNS)
        return model.coef_, model.variance_matrix_

    return timed(fit)


ROWS = {
    "presorted-tied": partial(presorted, tied=True),
    "presorted-untied": partial(presorted, tied=False),
    "unsorted": unsorted,
    "large": large,
}
