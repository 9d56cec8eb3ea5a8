"""The classic survival data sets, the US rate table, and a simulator for data of any size."""

from coxjax.datasets._bundled import describe, load, names, rate_table
from coxjax.datasets._simulate import simulate

__all__ = ["describe", "load", "names", "rate_table", "simulate"]
