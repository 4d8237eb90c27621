"""The zero of a condition's latencies: finding its anchor, and then holding it still.

The anchor is the peak to which latencies are measured. A few trials place it poorly, so it follows
the evidence until it is known. Every move is a step in the published latencies, so a clear peak
is followed only once the anchor is surely off it, and a likely one only in the first trials. At
their end even a doubtful peak is taken, since it is a better guess than the first few trials gave.
An anchor that is held stays where it is, but its error grows if later trials show it to be off.

An estimator's template may slide as it matures, or jump when its settings change, and every shift
then moves the other way. So the trials in the window are remembered at the shifts that they were
published with, and the estimator's present view of those same trials says how far its zero has
moved. A true drift changes only the new trials, and so it shows.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_realign._arrays import Array, Sliding, median
from stream_realign._base.state import Calibration, Stateful
from stream_realign._latency.peaks import Peak
from stream_realign._signal.layout import ComponentWindow
from stream_realign._signal.lobes import Lobe
from stream_realign._signal.spread import widened
from stream_realign.estimators._interface import Estimates
from stream_realign.messages import ComponentEstimate

_TRIMMED = 0.2  # of the differences at each end: trials that were once locked to the wrong peak
_FOLLOWING = 40  # trials, in which the anchor follows a peak that is only likely too
_LIKELY = 3.5  # standard errors: noise alone seldom has such a peak
_SMALL = 1 / 30  # of the window: an error that is not worth a step, 20 ms for a P3's
_SAME_WAVE = 1 / 10  # of the window: a peak further from a held anchor is another wave's
_SURE = 1.5  # times the reach of a 90 % interval: about 99 %


class Zero(Stateful):
    """The shift, in samples, that stands for 0 in an estimator's present view of its trials."""

    offset: Calibration[Array]  # (components,)
    _published: Calibration[Sliding]  # the shifts of the trials in the window, as they first were

    def __init__(self, shifts: Array) -> None:
        self.offset = np.zeros(shifts.shape[1])
        self._published = Sliding(shifts.astype(np.float64))

    def add(self, shifts: Array, keep: int) -> None:
        """Remember the shifts, (components,), of a trial that joins the window."""
        self._published.append(shifts - self.offset, keep)

    def follow(self, fitted: Array, weights: Array) -> None:
        """Find the zero again from the estimator's shifts for the window, (trials, components)."""
        counted = weights >= 0.1 * median(weights)
        moves = np.sort((fitted - self._published.rows)[counted], axis=0)
        trim = int(_TRIMMED * len(moves))
        self.offset = moves[trim : len(moves) - trim].mean(axis=0)


class LatencyOrigin(Zero):
    """Turns an estimator's shifts, in samples, into latencies from the marker."""

    anchors: Calibration[Array]  # (components,), seconds; empty until calibration has ended
    errors: Calibration[Array]  # (2, components): of the anchors; see `Peak`
    settled: Calibration[list[bool]]  # whether each is held
    _looked_at: Calibration[int]  # how many trials there were at the last look

    def __init__(self, shifts: Array, rate: float) -> None:
        super().__init__(shifts)
        components = shifts.shape[1]
        self.anchors = np.zeros(components)
        self.errors = np.zeros((2, components))
        self.settled = [False] * components
        self._looked_at = 0
        self._rate = rate

    @property
    def is_placed(self) -> bool:
        return bool(self.errors.any())

    def hold(self) -> None:
        self.settled = [True] * len(self.anchors)

    def release_outside(self, lobes: Sequence[Lobe | None], lead: Array) -> bool:
        """Give up any anchor that is not on the wave that is now timed. Return whether one was."""
        times = self.anchors - (self.offset - lead) / self._rate
        outside = [
            bool(lobe and not lobe.holds(time)) for lobe, time in zip(lobes, times, strict=True)
        ]
        for k in np.flatnonzero(outside):
            self.settled[k] = False
            self.errors[:, k] = 0
        return any(outside)

    def continued(self, shifts: Array, successor: Array) -> "LatencyOrigin":
        """Return these anchors for a `successor`, given both estimators' shifts for its window."""
        offset = np.mean(successor - (shifts - self.offset), axis=0)
        origin = LatencyOrigin(successor - offset, self._rate)
        origin.offset = offset
        origin.anchors = self.anchors.copy()
        origin.errors = self.errors + 1e-9
        origin.settled = list(self.settled)
        return origin

    def see(self, peaks: list[Peak], lead: Array, widths: list[int], trials: int) -> None:
        """Take the peaks of a template at which the estimator's shift is `lead`.

        `widths` are the windows', in samples.
        """
        early = self._looked_at < _FOLLOWING
        last_early_look = early and trials >= _FOLLOWING
        self._looked_at = trials
        for k, peak in enumerate(peaks):
            apart = peak.time + (self.offset[k] - lead[k]) / self._rate - self.anchors[k]
            small = _SMALL * widths[k] / self._rate
            if self.settled[k]:
                if peak.clear and abs(apart) < _SAME_WAVE * widths[k] / self._rate:
                    shown = _seen_from(apart, peak.own_error)
                    self.errors[:, k] = np.maximum(self.errors[:, k], shown)
                continue

            if peak.clear:
                doubt = (peak.own_error if early else peak.error)[int(apart < 0)]
                follows = abs(apart) > max(_SURE * doubt, small)
            else:
                follows = last_early_look or (early and peak.height > _LIKELY)
            if follows or not self.errors[:, k].any():
                self.anchors[k] += apart
                apart = 0.0

            # A rival peak may yet prove the larger.
            has_a_rival = peak.error.mean() > 2 * peak.own_error.mean()
            enough = trials >= _FOLLOWING / 2 and not has_a_rival
            known = peak.clear and max(_SURE * peak.own_error.mean(), abs(apart)) < small
            self.settled[k] = bool(known and enough)

            error = peak.own_error if self.settled[k] else peak.error
            self.errors[:, k] = _seen_from(apart, error)

    def latencies(self, shifts: Array) -> Array:
        return np.asarray(self.anchors + (shifts - self.offset) / self._rate)

    def values(self, estimates: Estimates) -> Array:
        return values_of(estimates, self.offset, self.anchors, self.errors, self._rate)


def _seen_from(apart: float, error: Array) -> Array:
    """Return the error of an anchor whose peak, with this `error`, lies so far after it."""
    return np.asarray(np.maximum(error + apart * np.array([-1, 1]), error / 2) + 1e-9)


def values_of(
    estimates: Estimates, usual: Array, anchors: Array, errors: Array, rate: float
) -> Array:
    """Return latency, its interval, amplitude, `p_response` and shift: (trials, 6, components).

    A trial with the `usual` shift has its peak at the `anchors`, whose `errors` the intervals hold.
    """
    lacking = np.full(estimates.shifts.shape, np.nan)
    shifts, amplitudes, low, high, p_response = (
        lacking if field is None else field for field in vars(estimates).values()
    )
    later = (shifts - usual) / rate
    latencies = anchors + later
    below, above = np.hypot(np.array([shifts - low, high - shifts]) / rate, errors[:, None])
    values = latencies, latencies - below, latencies + above, amplitudes, p_response, later
    return np.array(values).swapaxes(0, 1)


def by_component(
    values: Array, windows: Sequence[ComponentWindow], timing_sd: float = 0.0
) -> dict[str, ComponentEstimate]:
    """Return one trial's `values_of` as they are published, with the error of its time stamps."""
    described = {}
    for window, column in zip(windows, values.T.tolist(), strict=True):
        known: list[Any] = [None if math.isnan(value) else value for value in column]
        latency, low, high, amplitude, p_response, shift = known
        described[window.name] = ComponentEstimate(
            latency=latency,
            interval=None if low is None else widened(latency, low, high, timing_sd),
            amplitude=amplitude,
            p_response=p_response,
            shift=shift,
        )
    return described
