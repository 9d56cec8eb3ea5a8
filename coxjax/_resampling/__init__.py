"""The bootstrap and the jackknife."""

from coxjax._resampling.bootstrapping import bootstrap
from coxjax._resampling.jackknifing import jackknife
from coxjax._resampling.result import Resamples

__all__ = ["Resamples", "bootstrap", "jackknife"]
