"""The lines of a benchmark table, and their Markdown."""

import os
import platform
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version

import jax

from benchmarks import peers
from benchmarks.measure import Run, difference

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Line:
    """One target, and the figure that is held against it."""

    work: str
    ours: str
    value: float | None  # None if it could not be measured here
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    first: float | None = None  # seconds for the first call, with compilation
    against: str = ""
    difference: float | None = None  # from the peers' answers
    tolerance: float = TOLERANCE  # wider only where a peer stops short of convergence

    @property
    def disagrees(self) -> bool:
        return self.difference is not None and not self.difference <= self.tolerance

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "not measured"
        low = self.at_least is not None and self.value < self.at_least
        high = self.at_most is not None and self.value > self.at_most
        return "missed" if low or high else "met"


def speed_up(
    work: str,
    ours: Run,
    others: Mapping[str, Run],
    at_least: float,
    first: float | None = None,
    gap: Callable[[Run, Iterable[Run]], float | None] = difference,
) -> Line:
    """The line that compares our time with that of the fastest of `others`."""
    ranked = sorted(others.items(), key=lambda item: item[1].seconds)
    return Line(
        work,
        seconds(ours.seconds),
        ranked[0][1].seconds / ours.seconds if ranked else None,
        "× as fast",
        at_least=at_least,
        first=first,
        against=", ".join(f"{name} {seconds(run.seconds)}" for name, run in ranked) or "no peer",
        difference=gap(ours, others.values()),
    )


def seconds(value: float) -> str:
    return f"{value:.2f} s" if value >= 0.1 else f"{1000 * value:.1f} ms"


def table(lines: list[Line], *, judge: bool) -> str:
    header = ["work", "first call", "coxjax", "against", "result", "target", "verdict", "gap"]
    rows = [header, ["---"] * len(header), *(_cells(line, judge) for line in lines)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _cells(line: Line, judge: bool) -> list[str]:
    verdict = line.verdict if judge else "not judged"
    allowed = "" if line.tolerance == TOLERANCE else f" (≤ {line.tolerance:g})"
    return [
        line.work,
        "" if line.first is None else seconds(line.first),
        line.ours,
        line.against,
        "" if line.value is None else f"{line.value:.3g}{line.unit}",
        f"≥ {line.at_least:g}" if line.at_least is not None else f"≤ {line.at_most:g}",
        "ANSWERS DIFFER" if line.disagrees else verdict,
        "" if line.difference is None else f"{line.difference:.0e}{allowed}",
    ]


def environment() -> str:
    """The machine and the versions that the figures belong to."""
    parts = [f"Python {platform.python_version()}"]
    for package in ("jax", "numpy", "pandas", "coxstream", "lifelines"):
        try:
            parts.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            parts.append(f"no {package}")
    device = jax.local_devices()[0]
    parts.append(f"coxjax runs on {device.device_kind}")
    parts.append(peers.r_version() or "no R with survival")
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores; {', '.join(parts)}.\n"
        f"The gap is the largest relative difference from a peer's estimates and their variance, "
        f"and must not exceed {TOLERANCE:g} or the bound beside it."
    )
