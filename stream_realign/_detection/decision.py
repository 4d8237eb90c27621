"""From the scores of the conditions' matched filters to one detection for each event.

A response counts as soon as a score crosses its threshold, which is before the score peaks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array, Sliding, softmax
from stream_realign._detection.matched_filter import on_steps, peaks
from stream_realign._signal.lags import filtered
from stream_realign.messages import Template

LOOKS = 2  # filters of each condition: the early one, and the whole one
_BOTH = 1.4  # times as often as one of them, the two cross a threshold on noise
_SURE = 0.95  # of the condition: until then, a score that is still rising is waited for
_UNLIKE = 4.0  # the power by which a real trial differs from its template, over the template's
_PATIENCE = 2  # samples without a higher score, after which it has stopped rising
_NEAR_THE_TOP = 0.85  # of its peak: where a score is when noise has carried it over the threshold
_VOUCHED = 2.0  # false alarms that a rest must have had time for, to show their rate
_USUAL = 2.0  # false alarms a minute, down to which the noise model is trusted without any rest
_HEAVY_TAIL = 0.3  # z for the first factor of e below that rate, as Gaussian noise would need


def vouched_for(rest: float) -> float:
    """Return the fewest false alarms a minute that so many seconds of rest can show."""
    return _VOUCHED / max(rest / 60, _VOUCHED / _USUAL)


def threshold_for(noise_rate: float, rest: float, false_alarms: float, conditions: int) -> float:
    """Return the score at which all conditions together give so many false alarms a minute.

    It is Rice's formula as far as the `rest` can vouch for it. Real noise has rare large events,
    so beyond that the threshold rises ever faster.
    """
    shown = max(false_alarms, vouched_for(rest))
    crossings = max(60 * noise_rate * _BOTH * conditions, 1e-9)
    gaussian = math.sqrt(2 * max(math.log(crossings / shown), 0.5))
    beyond = math.log(shown / false_alarms)
    return gaussian + _HEAVY_TAIL * beyond * (1 + beyond)


@dataclass(frozen=True)
class Sought:
    """A filter, and what its score does as a response passes.

    Places are samples of the response, from the first of its window.
    """

    weights: Array  # (taps, channels), for the differences between samples
    expected: Array  # the score while the last tap is at each place
    last: int  # the place of the last tap, when the filter lies on the response
    anchor: float  # the place of the response's main peak
    width: int
    trials: float  # that the response is worth

    @classmethod
    def of(cls, taps: Array, last: int, response: Array, anchor: float, trials: float) -> "Sought":
        """Take a filter and its response, both (time, channels)."""
        weights = on_steps(taps)[1:]
        steps = np.pad(np.diff(response, axis=0), ((len(weights), len(weights)), (0, 0)))
        return cls(weights, filtered(steps, weights), last, anchor, len(response), trials)

    @classmethod
    def of_template(cls, template: Template) -> list["Sought"]:
        """Return the early filter and the whole one. Without an early one, both are the same."""
        whole = cls._of_array(template, "matched_filter", template.filter_start)
        if "early_filter" not in template.arrays:
            return [whole, whole]
        return [cls._of_array(template, "early_filter", template.early_start), whole]

    @classmethod
    def _of_array(cls, template: Template, name: str, first_tap: float | None) -> "Sought":
        assert template.rate
        assert first_tap is not None
        arrays = template.arrays
        start = float(arrays["times"][0])
        taps = arrays[name].T
        taps = taps[: np.flatnonzero(taps.any(axis=1)).max(initial=1) + 1]
        last = len(taps) - 1 - round((start - first_tap) * template.rate)
        response = (arrays["realigned"].sum(axis=0) + arrays.get("locked", 0)).T
        anchor = (next(iter(template.anchors.values())) - start) * template.rate
        return cls.of(taps, last, response, anchor, template.nave.get("realigned", 1))

    def place_at(self, scores: Array) -> int:
        """Return the place that the last tap has reached, given the scores up to a crossing.

        A response with several waves makes the score rise several times. The rise is taken
        whose past is most like that of these scores.
        """
        score = float(scores[-1])
        expected = self.expected
        tops = [top for top in peaks(expected[: self.last]) if expected[top] > score / 2]
        places = []
        for top in (self.last, *tops):
            below = np.flatnonzero(expected[:top] < min(score, _NEAR_THE_TOP * expected[top]))
            places.append(int(below.max(initial=-1)) + 1)

        recent = scores[-self.width :]
        padded = np.pad(expected, (len(recent), 0))
        pasts = np.array([padded[place + 1 : place + 1 + len(recent)] for place in places])
        return places[int(np.square(pasts - recent).sum(axis=1).argmin())]

    def ends(self, threshold: float) -> int:
        """Return the place from which this response can no longer raise the score."""
        return int(np.flatnonzero(self.expected > threshold / 2).max(initial=0))


class Decision(NamedTuple):
    """Samples are counted as the scores are."""

    sample: int  # of the score that decided it
    peak: float  # the sample of the response's main peak, which may be yet to come
    condition: int
    score: float
    probabilities: Array  # (conditions,)


class Decider:
    """Follows the scores. After a detection it waits for a window's length, or until they fall."""

    def __init__(self) -> None:
        self._recent = Sliding(np.zeros((0, 0)))
        self._crossed: int | None = None  # the sample at which an undecided event began
        self._free_from = -math.inf

    def restart(self) -> None:
        """Note that the next scores do not continue the last."""
        self._recent = Sliding(np.zeros((0, 0)))
        self._crossed = None

    def push(
        self, scores: Array, first: int, sought: Sequence[Sought], thresholds: Array
    ) -> Iterator[Decision]:
        """Take (time, filters) from the sample `first` on, with each condition's side by side."""
        width = max(each.width for each in sought)
        if not len(self._recent.rows):
            self._recent = Sliding(np.zeros((1, len(sought))))
        self._recent.extend(scores, len(scores) + 2 * width)
        recent = self._recent.rows
        start = first + len(scores) - len(recent)

        is_above = (recent[-len(scores) - 1 :] - thresholds).max(axis=1) > 0
        for sample in (first + np.flatnonzero(is_above[1:] | is_above[:-1])).tolist():
            if self._crossed is None:
                if sample < self._free_from:  # a score that stays high is the same event
                    self._free_from = max(self._free_from, sample + width // 4)
                    continue
                if not is_above[sample - first + 1]:
                    continue
                self._crossed = sample

            since = recent[self._crossed - start : sample - start + 1]
            highest = since.max(axis=0)
            probabilities = _probabilities(highest, min(each.trials for each in sought))
            best = int(highest.argmax())
            is_rising = since[-_PATIENCE:].max() == highest[best]
            is_in_time = sample - self._crossed < width // 2 and is_above[sample - first + 1]
            if probabilities.max() < _SURE and is_rising and is_in_time:
                continue

            place = sought[best].place_at(recent[: self._crossed - start + 1, best])
            window = self._crossed - place
            score = float(highest[best])
            whole = best // LOOKS * LOOKS + 1
            self._free_from = max(window + sought[whole].ends(thresholds[whole]), sample + width)
            self._crossed = None
            yield Decision(
                sample, window + sought[best].anchor, best // LOOKS, score, probabilities
            )


def _probabilities(scores: Array, trials: float) -> Array:
    """Return the probability of each condition, from the likelihood of a response of any size.

    Templates of few trials differ by chance, and the larger a response is, the more that shows.
    """
    power = np.square(np.maximum(scores.reshape(-1, LOOKS).max(axis=1), 0))
    return softmax(power / 2 / (1 + _UNLIKE * power.max() / max(trials, 1)))
