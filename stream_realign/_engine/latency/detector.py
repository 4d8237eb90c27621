"""Finding responses in the continuous signal, with no markers, from a published template."""

import math

import numpy as np

from stream_realign._algorithms.dsp.resampling import LOBES, resample
from stream_realign._algorithms.dsp.sliding import Sliding
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.channels import index_of
from stream_realign._engine.acquisition.front_end import BLOCK, FrontEnd
from stream_realign.config import Onsets
from stream_realign.messages import Detection, Template

_SETTLED = 2  # rows that a track needs before its first whole one


def threshold_for(template: Template, false_alarms: float) -> float:
    """Return the score that noise exceeds `false_alarms` times a minute."""
    return math.sqrt(2 * max(math.log((template.noise_rate or 0) * 60 / false_alarms), 0.5))


class Detector:
    """A matched filter and a peak picker. A peak counts once half a window has not bettered it.

    The signal's history is kept apart from the template, so a new `template` may be set between any
    two chunks and applies from the next score on.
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
        self._track = self._front.envelope if envelope else self._front.potential
        self._rate = rate
        self._stride = rate / self._track.step / template.rate  # track rows to a template sample
        self._reach = LOBES * max(self._stride, 1)
        self._next = 0  # the next sample on the template's time axis
        self._recent = Sliding(np.zeros((0, len(self._picked)), np.float32))
        self._best: tuple[int, Detection] | None = None
        self._previous = math.inf

    def accepts(self, template: Template) -> bool:
        """Return whether a template can take the present one's place."""
        same = ("channels", "rate", "feature")
        return all(getattr(template, name) == getattr(self.template, name) for name in same)

    def push(self, samples: Array, stamps: Array) -> list[Detection]:
        """Take (time, channels) and their stamps."""
        samples = np.ascontiguousarray(samples.take(self._picked, axis=1), np.float32)
        stamps = np.ascontiguousarray(stamps, np.float64)
        found: list[Detection] = []
        while len(stamps):
            taken, _, _ = self._front.advance(samples[:BLOCK], stamps[:BLOCK], math.inf)
            found += self._score_new_samples()
            if self._front.clock.note_break():
                self._recent = Sliding(self._recent.rows[:0])
            samples, stamps = samples[taken:], stamps[taken:]
        return found

    def _score_new_samples(self) -> list[Detection]:
        track = self._track
        found: list[Detection] = []
        while True:
            centre = _SETTLED + self._reach + self._next * self._stride
            rows = np.arange(math.floor(centre - self._reach), math.ceil(centre + self._reach) + 1)
            if rows[-1] >= self._front.clock.count // track.step:
                return found
            near = track.ring.take(rows, axis=0, mode="wrap")
            taps = self.template.arrays["matched_filter"].T
            self._recent.append(resample(near, centre - rows[0], self._stride, 1)[0], len(taps))
            self._next += 1
            if len(self._recent.rows) == len(taps):
                position = (centre + 1) * track.step - 1 - track.delay
                time = self._front.clock.time_of(int(position)) + position % 1 / self._rate
                with np.errstate(invalid="ignore"):
                    window = np.nan_to_num(
                        self._recent.rows - self._recent.rows[0], posinf=0, neginf=0
                    )
                found += self._pick(float(np.vdot(window, taps)), time, len(taps))

    def _pick(self, score: float, time: float, taps: int) -> list[Detection]:
        """Follow the score, whose filter's last tap lies at `time`."""
        template, found = self.template, []
        assert template.rate
        assert template.filter_start is not None
        if self._best and self._next - self._best[0] > len(template.arrays["times"]) // 2:
            found, self._best = [self._best[1]], None
        threshold = threshold_for(template, self.false_alarms)
        if score > max(threshold, self._previous, self._best[1].score if self._best else 0):
            marker = time - (taps - 1) / template.rate - template.filter_start
            detection = Detection(
                condition=template.condition,
                time=marker + next(iter(template.anchors.values())),
                score=score,
                threshold=threshold,
                version=template.version,
            )
            self._best = self._next, detection
        self._previous = score
        return found
