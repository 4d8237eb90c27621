"""Finding responses in the continuous signal, with no markers, from a published template."""

import math
from dataclasses import dataclass

import numpy as np

from stream_realign._acquisition.channels.selection import index_of
from stream_realign._acquisition.front_end import BLOCK, FrontEnd
from stream_realign._arrays import HUGE, Array
from stream_realign._detection.matched_filter import on_steps, threshold_for
from stream_realign._detection.noise_level import NoiseLevel
from stream_realign._detection.picker import Lobes, Picker, side_lobes
from stream_realign._signal.lags import filtered
from stream_realign._signal.resampling import LOBES, resample
from stream_realign.config import Onsets
from stream_realign.messages import Detection, Template

_SETTLED = 2  # rows that a track needs before its first whole one


@dataclass(frozen=True)
class _Filter:
    """A template's filter, up to its last tap that is not zero."""

    template: Template
    weights: Array  # (taps, channels): for the differences between samples, so offsets cancel
    lobes: Lobes

    @classmethod
    def of(cls, template: Template) -> "_Filter":
        assert template.rate
        assert template.filter_start is not None
        taps, times = template.arrays["matched_filter"].T, template.arrays["times"]
        taps = taps[: np.flatnonzero(taps.any(axis=1)).max(initial=0) + 1]
        start, weights = round((times[0] - template.filter_start) * template.rate), on_steps(taps)
        response = template.arrays["realigned"].sum(axis=0).T + np.transpose(
            template.arrays.get("locked", 0)
        )
        return cls(template, weights, side_lobes(weights, response, start))


class Detector:
    """A matched filter, whose score is scaled to the present noise, and a peak picker.

    The signal's history is kept apart from the template, so a new `template` may be set between
    any two chunks and applies from the next score on.
    """

    def __init__(
        self, template: Template, names: list[str], rate: float, false_alarms: float, band: Onsets
    ) -> None:
        assert template.rate
        self.template, self.false_alarms = template, false_alarms
        self._picked = [
            index_of(name, names, "the template's channels") for name in template.channels
        ]
        envelope = template.feature == "envelope"
        history = 2 * (BLOCK / rate + LOBES / template.rate) + 2
        kept = (None, band) if envelope else (4 * template.rate, None)
        self._front = FrontEnd(rate, len(self._picked), history, *kept)
        self._front.name_channels(template.channels)
        self._track = self._front.envelope if envelope else self._front.potential
        self._rate, self._filter = rate, _Filter.of(template)
        self._stride = rate / self._track.step / template.rate  # track rows to a template sample
        self._reach = LOBES * max(self._stride, 1)
        self._next = 0  # the next sample on the template's time axis
        self._recent = np.zeros((0, len(self._picked)), np.float32)
        self._picker, self._noise = Picker(), NoiseLevel(template.rate)

    def accepts(self, template: Template) -> bool:
        """Return whether a template can take the present one's place."""
        same = ("channels", "rate", "feature")
        return all(getattr(template, name) == getattr(self.template, name) for name in same)

    def push(self, samples: Array, stamps: Array) -> list[Detection]:
        """Take (time, channels) and their stamps."""
        if self.template is not self._filter.template:
            self._filter = _Filter.of(self.template)
        samples = np.ascontiguousarray(samples.take(self._picked, axis=1), np.float32)
        stamps = np.ascontiguousarray(stamps, np.float64)
        found: list[Detection] = []
        while len(stamps):
            taken, _, _ = self._front.advance(samples[:BLOCK], stamps[:BLOCK], math.inf)
            found += self._score_new_samples()
            if self._front.clock.note_break():
                self._recent, self._picker.previous = self._recent[:0], math.inf
                self._noise.restart()
            samples, stamps = samples[taken:], stamps[taken:]
        return found

    def _score_new_samples(self) -> list[Detection]:
        track, weights = self._track, self._filter.weights
        newest = self._front.clock.count // track.step - 1
        centre = _SETTLED + self._reach + self._next * self._stride
        if (count := math.floor((newest - self._reach - centre) / self._stride) + 1) < 1:
            return []
        rows = np.arange(math.floor(centre - self._reach), newest + 1)
        near = track.ring.take(rows, axis=0, mode="wrap")
        new = resample(near, centre - rows[0], self._stride, count)
        history = self.template.arrays["matched_filter"].shape[1]
        self._recent = np.concatenate([self._recent[-2 * history :], new])
        self._next += count
        if (count := min(count, len(self._recent) - len(weights))) < 1:
            return []
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.diff(self._recent[-count - len(weights) :], axis=0)
        scores = filtered(np.where(np.abs(steps) < HUGE, steps, np.float32(0)), weights)
        template, first = self.template, self._next - count
        threshold = threshold_for(60 * (template.noise_rate or 0), self.false_alarms)
        scores, hold = (
            self._noise.scaled(scores, template.roughness),
            len(template.arrays["times"]) // 2,
        )
        found = self._picker.push(scores, first, threshold, self._filter.lobes, hold)
        return [self._detection(peak.score, peak.sample, threshold) for peak in found]

    def _detection(self, score: float, sample: int, threshold: float) -> Detection:
        template, track = self.template, self._track
        assert template.rate
        assert template.filter_start is not None
        centre = _SETTLED + self._reach + sample * self._stride
        position = (centre + 1) * track.step - 1 - track.delay
        time = self._front.clock.time_of(int(position)) + position % 1 / self._rate
        marker = time - (len(self._filter.weights) - 1) / template.rate - template.filter_start
        return Detection(
            condition=template.condition,
            time=marker + next(iter(template.anchors.values())),
            score=score,
            threshold=threshold,
            version=template.version,
        )
