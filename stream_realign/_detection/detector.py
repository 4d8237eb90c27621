"""Finding responses in the continuous signal, with no markers, from a published template."""

import math
from dataclasses import dataclass

import numpy as np

from stream_realign._acquisition.channels.selection import index_of
from stream_realign._acquisition.front_end import BLOCK, FrontEnd
from stream_realign._arrays import HUGE, Array
from stream_realign._detection.matched_filter import peaks
from stream_realign._signal.lags import filtered
from stream_realign._signal.resampling import LOBES, resample
from stream_realign.config import Onsets
from stream_realign.messages import Detection, Template

_SETTLED = 2  # rows that a track needs before its first whole one
_LEAST_WAIT = 2  # samples after a peak
_LARGER, _NOISE = 1.5, 2.5  # a side lobe may be so many times the template's, plus so many z
_LOBE = 1.0  # z: a lower side lobe is not waited for
_BETTER = 1.0  # z by which a peak soon after a detection must exceed it


def threshold_for(template: Template, false_alarms: float) -> float:
    """Return the score that noise exceeds `false_alarms` times a minute."""
    return math.sqrt(2 * max(math.log((template.noise_rate or 0) * 60 / false_alarms), 0.5))


@dataclass(frozen=True)
class _Filter:
    """A template's filter, up to its last tap that is not zero."""

    template: Template
    weights: Array  # (taps, channels): for the differences between samples, so offsets cancel
    lobes: list[tuple[int, float]]  # peaks of the score before a response's own: samples, height

    @classmethod
    def of(cls, template: Template) -> "_Filter":
        assert template.rate
        assert template.filter_start is not None
        taps, times = template.arrays["matched_filter"].T, template.arrays["times"]
        taps = taps[: np.flatnonzero(taps.any(axis=1)).max(initial=0) + 1]
        weights = np.cumsum(taps[::-1], axis=0, dtype=float)[::-1].astype(np.float32)
        start, lead = round((times[0] - template.filter_start) * template.rate), len(times)
        response = template.arrays["realigned"].sum(axis=0).T
        steps = np.pad(np.diff(response, axis=0), ((lead + start + 1, 0), (0, 0)))
        scores = filtered(steps[: lead + len(taps)], weights)
        lobes = [(lead - int(k), float(scores[k])) for k in peaks(scores) if scores[k] > _LOBE]
        return cls(template, weights, lobes)

    def wait(self, score: float) -> int:
        """Return how many samples must show that a peak was no side lobe of a later response."""
        ahead = [lead + 1 for lead, height in self.lobes if score < _LARGER * height + _NOISE]
        return max([_LEAST_WAIT, *ahead])


class Detector:
    """A matched filter and a peak picker.

    A peak counts as soon as the score has fallen, unless the template shows that it may be the side
    lobe of a response that is still to come. For half a window after it, only a clearly higher one
    counts. The signal's history is kept apart from the template, so a new `template` may be set
    between any two chunks and applies from the next score on.
    """

    def __init__(
        self, template: Template, names: list[str], rate: float, false_alarms: float, band: Onsets
    ) -> None:
        assert template.rate
        self.template, self.false_alarms = template, false_alarms
        self._picked = [index_of(name, names, "the template") for name in template.channels]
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
        self._best: tuple[int, Detection] | None = None  # with the sample at which it counts
        self._told = (-1, 0.0)  # until which sample the last detection holds, and its score
        self._previous = math.inf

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
                self._recent, self._previous = self._recent[:0], math.inf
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
        numbered = enumerate(scores.tolist(), self._next - count)
        return [found for sample, score in numbered if (found := self._pick(score, sample))]

    def _pick(self, score: float, sample: int) -> Detection | None:
        """Follow the score, whose filter's last tap lies at `sample`."""
        threshold, previous = threshold_for(self.template, self.false_alarms), self._previous
        self._previous = score
        held = self._told[1] + _BETTER if sample <= self._told[0] else 0
        if score > max(threshold, previous, held, self._best[1].score if self._best else 0):
            self._best = (
                sample + self._filter.wait(score),
                self._detection(score, sample, threshold),
            )
        elif self._best and sample >= self._best[0]:
            found, self._best = self._best[1], None
            self._told = sample + len(self.template.arrays["times"]) // 2, found.score
            return found
        return None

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
