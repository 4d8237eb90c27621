"""Each channel's learned response in one condition, and the recent trials that it is fitted to."""

from collections.abc import Callable

import numpy as np
from numpy.lib import recfunctions

from stream_realign._arrays import Array, Sliding
from stream_realign._base.schedule import Schedule
from stream_realign._base.state import Calibration, Stateful
from stream_realign._onsets import response_fit, spikes
from stream_realign._onsets.bursts import BurstModel
from stream_realign._onsets.response import RESPONSE, Grid

Fits = tuple[int, dict[int, response_fit.Fit]]  # the trials learned by then, and fits by channel
_MEMORY = 200
_REFITS = Schedule(1.5, 175)
_SETTLED = 0.004  # seconds; while the shape leaves the onsets less sure, at every chance
_FEW_TRIALS = 0.15  # seconds times trials: the first fits of a sharp response are this unsure
_LARGEST = 6e4  # in float16


class Responses(Stateful):
    """Only channels that may have a response are followed, which keeps a saved model small."""

    _table: Calibration[Array]  # `known` as plain numbers
    _shapes: Calibration[dict[int, Array]]  # of the channels that have been fitted
    _learned: Calibration[int]
    _power: Calibration[dict[int, Sliding]]  # by channel: (trials, steps)
    _fitted_at: Calibration[Array]  # the trials learned by then
    _fewest: Calibration[Array]  # that the next fit needs

    def __init__(self, grid: Grid, channels: int) -> None:
        self.bursts = BurstModel(grid, channels)
        self.mean_onsets = np.full(channels, np.nan)  # from the start of the task window
        self.informative = np.zeros(channels, bool)
        self._grid, self._learned, self._power, self._shapes = grid, 0, {}, {}
        self._fitted_at = np.zeros(channels, np.int64)
        self._fewest = np.full(channels, response_fit.FEWEST_TRIALS)
        self._table = recfunctions.structured_to_unstructured(self.known)

    def after_loading(self, same_session: bool) -> None:
        known = recfunctions.unstructured_to_structured(self._table, RESPONSE)
        self._use({channel: (known[channel], shape) for channel, shape in self._shapes.items()})

    @property
    def known(self) -> Array:
        """Each channel's `RESPONSE`."""
        return self.bursts.responses

    def learn(self, power: Array, followed: Array) -> None:
        """Keep a trial's power, (steps, followed channels), and forget all other channels'."""
        self._learned += 1
        rows = np.minimum(power.T, _LARGEST).astype(np.float16, order="C")
        kept, whole = {}, np.isfinite(power.max(axis=0)).tolist()
        for channel, row, usable in zip(followed.tolist(), rows, whole, strict=True):
            kept[channel] = self._power.get(channel) or Sliding(rows[:0])
            if usable:
                kept[channel].append(row, _MEMORY)
        self._power = kept

    def fitter(self, share: Array, every: bool = False) -> Callable[[Array, Array], Fits]:
        """Return a function, safe on another thread, that fits those of some channels that are due.

        It also takes which of them have spikes. With `every`, one new trial makes a channel due.
        """
        then, learned, known, shapes = self._fitted_at, self._learned, self.known, self._shapes
        unsure = known["lead_sd"] > np.maximum(_SETTLED, _FEW_TRIALS / np.maximum(then, 1))
        full = [channel for channel, kept in self._power.items() if len(kept.rows) >= _MEMORY]
        unsure[full] = False  # newer trials only replace older ones, and narrow nothing
        due = learned >= np.array([_REFITS.after(count) for count in then.tolist()])
        due |= (learned > then) & (every | unsure)
        power = {
            channel: kept.rows
            for channel, kept in self._power.items()
            if due[channel] and len(kept.rows) >= self._fewest[channel]
        }

        def fit(channels: Array, spiking: Array) -> Fits:
            fits = {}
            for c in filter(power.__contains__, channels.tolist()):
                trials = power[c].astype(np.float32)
                for trial in trials if c in channels[spiking] else ():
                    spikes.bridge(trial, self._grid.period)
                last = (known[c, ...], shapes[c]) if known["trials"][c] else None
                fits[c] = response_fit.fit(self._grid, trials, share[c], last)
            return learned, {c: found for c, found in fits.items() if found is not None}

        return fit

    def accept(self, fits: Fits) -> None:
        learned, found = fits
        if channels := [c for c in found if learned > self._fitted_at[c]]:
            self._fitted_at[channels], self._fewest[channels] = learned, response_fit.FEWEST_TRIALS
            self._use({channel: found[channel] for channel in channels})

    def _use(self, fits: dict[int, response_fit.Fit]) -> None:
        if not fits:
            return
        channels, (responses, shapes) = np.array([*fits]), zip(*fits.values(), strict=True)
        self._shapes = self._shapes | dict(zip(fits, shapes, strict=True))
        self.bursts.update(channels, np.array(responses), np.array(shapes))
        self._table = recfunctions.structured_to_unstructured(self.known)
        self.mean_onsets[channels] = self.bursts.mean_onsets(channels)
        self.informative[channels] = self.bursts.informative(channels)
