"""What a group of sessions shows together. Each session counts once."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._channels import common_channels, unit_name
from stream_realign._views.averages import Averages, averages_of
from stream_realign._views.session_view import ConditionView
from stream_realign.messages import Quality


class Mean(NamedTuple):
    """A mean across sessions, with its 90 % interval and the t-test of its being 0."""

    value: float
    interval: tuple[float, float] | None = None
    p_value: float | None = None

    @classmethod
    def of(cls, values: list[float]) -> "Mean":
        if len(values) < 2 or not np.ptp(values):
            return cls(float(np.mean(values)))
        from scipy import stats  # it takes long to import, and a single report has no use for it

        test = stats.ttest_1samp(values, 0)
        low, high = test.confidence_interval(0.9)
        return cls(float(np.mean(values)), (float(low), float(high)), float(test.pvalue))


@dataclass(frozen=True)
class Member:
    """One condition of one session, as it ended."""

    quality: Quality | None
    averages: Averages | None

    @classmethod
    def of(cls, view: ConditionView) -> "Member":
        return cls(view.quality, averages_of(view))

    def why_untimed(self, component: str) -> str:
        """Say why it has no latency; empty if it has one."""
        if not (self.quality and self.quality.trials):
            return "it has no usable trial"
        if component in self.quality.peak:
            return ""
        if self.quality.response == "present":
            return "its response has no clear peak in the window"
        return "no response was found" if self.quality.response == "not_found" else "too few trials"


@dataclass(frozen=True)
class GrandAverage:
    """Waveforms are (channels, times), on the channels that half of the sessions have."""

    first: Averages  # which gives the times and the unit
    channels: list[str]
    plain: Array
    realigned: Array
    sessions: list[str]

    @classmethod
    def of(cls, members: dict[str, Averages]) -> "GrandAverage":
        """Average the sessions in the commonest unit. Each peak is moved to the mean latency."""
        unit = Counter(unit_name(each.unit) for each in members.values()).most_common(1)[0][0]
        members = {name: each for name, each in members.items() if unit_name(each.unit) == unit}
        first = next(iter(members.values()))
        channels, places = common_channels([each.channels for each in members.values()])
        peaks = np.array([next(iter(each.peaks.values()), np.nan) for each in members.values()])
        delays = np.nan_to_num(peaks - np.nanmean(peaks) if np.isfinite(peaks).any() else peaks)
        rows = list(zip(members.values(), places, delays, strict=True))
        plain = _mean([_read(e.plain, e.times, first.times, at) for e, at, _ in rows])
        realigned = _mean([_read(e.best, e.times - d, first.times, at) for e, at, d in rows])
        return cls(first, channels, plain, realigned, list(members))


def _read(waveform: Array, own: Array, times: Array, places: Array) -> Array:
    """Return some channels on another time axis, with NaN for what the waveform lacks."""
    rows = [np.interp(times, own, waveform[place], np.nan, np.nan) for place in places]
    return np.where(places[:, None] >= 0, np.reshape(rows, (len(places), len(times))), np.nan)


def _mean(waveforms: list[Array]) -> Array:
    """Return the mean wherever half of the waveforms are known."""
    known = np.isfinite(waveforms).sum(axis=0)
    return np.nansum(waveforms, axis=0) / np.where(2 * known >= len(waveforms), known, np.nan)
