"""A latency model's waveforms for each of its conditions, and the filter that detects them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.schedule import Schedule
from stream_realign._core.state import Calibration, Stateful
from stream_realign._detection.matched_filter import Filter, matched_filter
from stream_realign._detection.rest import Stretches
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.waveforms import aligned_sum, component_waveforms, shifted

if TYPE_CHECKING:
    from stream_realign._latency.model import LatencyModel

SELDOM = Schedule(0.2, 400)  # for the matched filter, the mean latency, the jitter and contrasts
_REPLACING = 8  # new trials, whose average replaces one of more trials that have left the buffer


@dataclass(frozen=True)
class Waveforms:
    """One condition's recent trials, averaged. The arrays end in (time, channels)."""

    fitted: Array  # (components, ...): at the estimator's shifts, whether or not those help
    realigned: Array  # (components, ...): as published, within the windows
    whole: Array  # the whole epoch, at the first component's shifts
    weights: Array  # of the trials that they hold
    shifted: bool
    tavs: tuple[float, ...]  # before and after realignment; none while calibrating
    spread: dict[str, float]  # the SD of each component's estimates, in seconds
    count: int  # how many trials the condition had had

    @property
    def worth(self) -> int:
        """How many trials of full weight the average is worth."""
        return round(float(self.weights.sum() ** 2 / (self.weights @ self.weights)))


class Templates(Stateful):
    """One trial changes a large buffer little, so waveforms are renewed with the estimator's.

    A condition keeps its waveforms while the trials of another push its own out of the buffer.
    """

    shifted: Calibration[bool]  # whether realigning is known to help
    _held: Calibration[dict[int, Waveforms]]  # by condition, if there are several

    def __init__(self, model: "LatencyModel") -> None:
        self._model, self.shifted, self._held = model, False, {}
        self._current: dict[int, Waveforms] = {}
        self._filters: dict[int, Filter] = {}

    def note_trial(self, renewed: bool) -> None:
        self._current = {} if renewed else self._current
        self._filters = {} if SELDOM.falls_on(self._model.buffer.learned) else self._filters

    def note_verdict(self, shifted: bool) -> None:
        self._current = self._current if shifted == self.shifted else {}
        self.shifted = shifted

    def renew(self) -> None:
        self._current, self._filters = {}, {}

    def of(self, condition: int) -> Waveforms | None:
        """Return a condition's waveforms, if it has had a trial."""
        count, borrowed = self._model.buffer.counts[condition], self._model.weight == 1
        if condition not in self._current and (count or borrowed):
            rows, held = (
                (self._model.trials._conditions == condition) | borrowed,
                self._held.get(condition),
            )
            if held and 2 * rows.sum() < len(held.weights) and count < held.count + _REPLACING:
                return held
            if rows.any():
                self._current[condition] = self._average(rows, int(count))
                if len(self._model.names) > 1 and not (held and held.count == count):
                    self._held = self._held | {condition: self._current[condition]}
        return self._current.get(condition)

    def filter_for(self, condition: int, waveforms: Waveforms) -> Filter:
        """Return the matched filter, scaled by what its score does between the trials."""
        model, extent = self._model, self._model.layout.extent
        if condition not in self._filters:
            assert model.whitener
            fitted = shifted(waveforms.fitted, -model.origin.offset, extent.start, extent.stop)
            modelled = matched_filter(fitted.sum(axis=0), waveforms.weights, model.whitener)
            self._filters[condition] = self.signal(condition).scaled(modelled)
        return self._filters[condition]

    def signal(self, condition: int) -> Stretches:
        """Return the buffer's trials, with the rest before those of one condition."""
        model = self._model
        own = zip(model.buffer.approaches(), model.trials._conditions == condition, strict=True)
        approaches = [approach[: None if wanted else 0] for approach, wanted in own]
        return Stretches(approaches, model.buffer.epochs, model.layout.extent)

    def _average(self, rows: Array, count: int) -> Waveforms:
        model, layout = self._model, self._model.layout
        trials, moved = model.trials._only(rows), model.ready and self.shifted
        shifts, offset = np.zeros((len(rows), len(layout.windows))), np.zeros(len(layout.windows))
        weights = rows * model.reference.bayes.cleanness() if model.ready else trials.weights
        if moved:
            weights, offset = model.estimator._weights(trials), model.origin.offset
            shifts = model.estimator.fitted.shifts - offset
            if (amplitudes := model.estimator.fitted.amplitudes) is not None:
                weights = weights * np.maximum(amplitudes.mean(axis=1), 1e-9)
            fitted = waveforms = model.estimator.template(trials)
        else:
            waveforms = component_waveforms(trials.epochs, weights, layout, shifts, None)
            fitted = model.estimator.template(trials) if model.ready else waveforms
        each = model.estimator.fitted.shifts[rows] if model.ready else shifts
        spread = each.std(axis=0) / layout.rate
        whole = aligned_sum(trials.epochs, shifts[:, 0], weights / weights.sum(), 0, layout.length)
        own, weights = (fitted, waveforms, whole), weights[rows]
        if (earlier := model.earlier) and (share := model.weight):
            fitted, waveforms, whole = self._with_earlier(own, earlier.waveform, moved)
            variance = (1 - share) ** 2 * (weights @ weights) / weights.sum() ** 2
            weights = np.ones(round(1 / (variance + share**2 / earlier.trials)))
        return Waveforms(
            fitted,
            shifted(waveforms, -offset, layout.extent.start, layout.extent.stop),
            whole[AR_ORDER:],
            weights,
            moved,
            tuple(map(float, model.estimator._tavs(trials))) if model.ready else (),
            {s.name: sd for s, sd in zip(model.windows, spread.tolist(), strict=True)},
            count,
        )

    def _with_earlier(self, own: tuple[Array, ...], earlier: Array, moved: bool) -> list[Array]:
        """Mix an earlier waveform into the `fitted`, the published and the whole averages."""
        model, length = self._model, self._model.layout.length
        uses = [component.use for component in model.reference.bayes.components]
        lags, shares = np.array([u.lag for u in uses], float), np.array([u.weight for u in uses])
        gains = np.array([use.gain * use.weight for use in uses], np.float32)[:, None, None]
        inside = np.array([[w.start <= t < w.stop for t in range(length)] for w in model.windows])
        at_zero = shifted(earlier[None], -lags, 0, length) * gains
        at_anchor = shifted(earlier[None], -lags - model.origin.offset, 0, length) * gains
        kept = (1 - shares).astype(np.float32)[:, None, None]
        published = at_zero if moved else at_anchor
        mixed = [
            kept * own[0] + at_zero * inside[..., None],
            kept * own[1] + published * inside[..., None],
        ]
        return [*mixed, kept[0] * own[2] + at_anchor[0]]
