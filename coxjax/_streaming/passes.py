"""The sums that a streamed fit finds, after the fit, by reading its files again."""

from dataclasses import dataclass, field

from coxjax._engine.families.baseline import Baseline
from coxjax._inference.passes import Extent, FollowUp
from coxjax._streaming import baseline
from coxjax._streaming.design import ScannedDesign
from coxjax._streaming.files import streamed
from coxjax._streaming.scratch import Scratch
from coxjax._typing import Floats


@dataclass(eq=False)
class FilePasses:
    """The `Passes` over Parquet files. Each record is kept, so that only its first use is slow."""

    design: ScannedDesign
    coef: Floats
    unit: float
    product_limit: None = field(default=None, init=False)
    _baselines: dict[str, Baseline] = field(default_factory=dict, init=False)
    _extent: Extent | None = field(default=None, init=False)
    _follow_up: FollowUp | None = field(default=None, init=False)

    def baseline(self, ties: str, with_mean: bool) -> Baseline:
        known = self._baselines.get(ties)
        if known is None or (with_mean and known.mean is None):
            with self.scratch() as scratch, streamed(self.design, ties, scratch) as objective:
                known = self._baselines[ties] = baseline.baseline(objective, self.coef, with_mean)
        return known

    def extent(self) -> Extent:
        if self._extent is None:
            self._extent = baseline.extent(self.design)
        return self._extent

    def follow_up(self) -> FollowUp:
        if self._follow_up is None:
            with self.scratch() as scratch:
                self._follow_up = baseline.follow_up(self.design, scratch)
        return self._follow_up

    def scratch(self) -> Scratch:
        """A new folder, where the fit had its own."""
        return Scratch(self.design.scan.scratch)
