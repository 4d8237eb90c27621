"""The reference in use, and the choice that `reference: auto` makes."""

import numpy as np

from stream_realign._acquisition.front_end import EnvelopeSegment
from stream_realign._arrays import Array
from stream_realign._base.state import Calibration, Stateful
from stream_realign._onsets import shared_response
from stream_realign._onsets.baselines import Baseline
from stream_realign._onsets.power import Background, pooled
from stream_realign._onsets.windows import Windows
from stream_realign._signal.segment import SignalSegment
from stream_realign.config import Onsets


class ReferenceChoice(Stateful):
    """`auto` starts with the common average, and drops it for good if it holds the response."""

    _dropped: Calibration[bool]
    _sums: Calibration[dict[str, Array]]  # by condition

    def __init__(self, settings: Onsets, initial: str, rate: float) -> None:
        self._settings, self._initial, self._rate = settings, initial, rate
        self._automatic = settings.reference == "auto" and initial == "average"
        self._dropped = False
        self._sums = {}

    @property
    def name(self) -> str:
        return "none" if self._automatic and self._dropped else self._initial

    @property
    def averaging(self) -> bool:
        return self.name == "average"

    def holds_in(self, windows: Windows) -> bool:
        """Return whether all of a trial was filtered with the present reference."""
        if not self._automatic:
            return True
        common = self._common(windows)
        return all((np.isnan(w) != self.averaging).all() for w in (common.baseline, common.task))

    def learn(self, condition: str, windows: Windows, scale: Baseline, noise: Background) -> bool:
        """Weigh a trial, and return whether the reference has changed."""
        if not (self._automatic and self.averaging):
            return False
        common, sums = self._common(windows), self._sums.get(condition)
        size = min(noise.size, len(windows.baseline), len(windows.task))
        average = [pooled(np.sqrt(w), size)[:, 0] for w in (common.baseline, common.task)]
        rest = None
        if sums is None or shared_response.is_open(sums):  # else it would be work for nothing
            powers = [pooled(w, size) for w in (windows.baseline, windows.task)]
            usable = ~scale.noisy() & np.isfinite(powers[0].max(axis=0) + powers[1].max(axis=0))
            rest = [p[:, usable].sum(axis=1) / max(np.count_nonzero(usable), 1) for p in powers]
        new = shared_response.evidence(average, rest, noise.gaussian)
        self._sums[condition] = new if sums is None else sums + new
        if shared_response.is_shared(self._sums[condition]):
            self._dropped, self._sums = True, {}
        return not self.averaging

    def reset(self, conditions: list[str]) -> None:
        self._sums = {name: sums for name, sums in self._sums.items() if name not in conditions}

    def _common(self, windows: Windows) -> Windows:
        source = windows.source
        assert isinstance(source, EnvelopeSegment)
        segment = SignalSegment(source.common[:, None], source.start, source.rate)
        return Windows.of(segment, self._settings, self._rate)
