"""The interface that every latency estimator implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import msgspec
import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.schedule import Schedule
from stream_realign._signal.layout import Layout
from stream_realign._signal.lobes import Lobe, locked_part
from stream_realign._signal.waveforms import component_waveforms, tav, weighted_sum
from stream_realign._signal.whitening import Whitener, centred

FOLDS = 10  # a trial is scored by a template made of the other folds
_LEAST_AMPLITUDE = 0.1  # the mean of a condition's trials
_GROWTH = 0.04  # of the trials, after which the template is renewed


@dataclass(frozen=True)
class Grouping:
    """What the engine knows of each trial besides its samples. The arrays are (trials,)."""

    recency: Array  # the weights before artefacts are counted
    folds: Array  # trials whose epochs overlap much share one
    conditions: Array  # numbered from 0, where several share a waveform
    count: int = 1  # of the conditions
    drifts: bool = True  # whether a trend in the latencies may be carried into their prior


@dataclass(frozen=True)
class Trials:
    """The recent trials of one condition, oldest first. Do not change the arrays.

    Attributes
    ----------
    epochs : ndarray, shape (trials, times, channels)
        Finite float32 samples at ``layout.rate``, with the baseline taken off.
    weights : ndarray, shape (trials,)
        From 0 to 1: lower for older trials, and near 0 for one with an artefact.
    whitener : callable or None
        The noise model. ``whitener(epochs)`` turns the noise in (..., times, channels) into
        independent values of unit variance, but for the first 8 samples, which no window reaches.
    first : int
        How many earlier trials have been forgotten.
    """

    epochs: Array
    weights: Array
    whitener: Whitener | None = None
    first: int = 0
    _grouping: Grouping | None = None
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def _renewal_due(self) -> bool:
        """Whether to renew the template now: at least three times in one length of the buffer."""
        return self._renewal_due_beside(0)

    def _renewal_due_beside(self, earlier: int) -> bool:
        """The same, for a template that also rests on some `earlier` trials."""
        count = len(self.epochs)
        return Schedule(_GROWTH, count // 3).falls_on(earlier + self.first + count)

    @property
    def _recency(self) -> Array:
        return self._grouping.recency if self._grouping else self.weights

    @property
    def _folds(self) -> Array:
        in_turn = (self.first + np.arange(len(self.epochs), dtype=np.int64)) % FOLDS
        return self._grouping.folds if self._grouping else in_turn

    @property
    def _conditions(self) -> Array:
        return self._grouping.conditions if self._grouping else np.zeros(len(self.epochs), np.int64)

    def whitened(self) -> Array:
        """Whiten each epoch with a noise model that was not fitted to it.

        Returns
        -------
        ndarray, shape (trials, times, channels)
            The whitened epochs, each channel with a mean of zero.
        """
        assert self.whitener
        hold_out = partial(self.whitener.held_out, self.epochs, self.first)
        return np.asarray(self._shared("whitened", lambda: centred(hold_out())))

    def _only(self, rows: Array) -> "Trials":
        """Return the same trials, with no weight on those outside a mask."""
        if rows.all():
            return self
        grouping = self._grouping and replace(self._grouping, recency=self._grouping.recency * rows)
        return replace(self, weights=self.weights * rows, _grouping=grouping)

    def _less(self, waveform: Array | None) -> "Trials":
        """Return the same trials with a waveform, (time, channels), taken out of each."""
        return self if waveform is None else replace(self, epochs=self.epochs - waveform)

    def _shared(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Compute something once for all the settings that are tried on these trials."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]


@dataclass(frozen=True)
class Estimates:
    """An estimator's results. Each has the shape (trials, components), or is None.

    Attributes
    ----------
    shifts : ndarray
        In samples, which need not be whole; positive when the trial is later than the template.
        Their zero is the estimator's own: the engine holds the published latencies steady.
    amplitudes : ndarray, optional
        The response's size, where 1 is the template's.
    low, high : ndarray, optional
        The ends of the shift's 90 % interval.
    p_response : ndarray, optional
        The probability that the trial holds a response.
    """

    shifts: Array
    amplitudes: Array | None = None
    low: Array | None = None
    high: Array | None = None
    p_response: Array | None = None

    def _stacked(self) -> Array:
        """Return the fields that are given, (fields, trials, components)."""
        return np.array([values for values in vars(self).values() if values is not None])

    def _followed_by(self, new: "Estimates", keep: int) -> Array:
        return np.concatenate([self._stacked(), new._stacked()], axis=1)[:, -keep:]


class Options(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The base of a method's own settings, ``align.options``. Times are seconds.

    Examples
    --------
    >>> class MyOptions(Options, frozen=True, kw_only=True):
    ...     smoothing: float = 0.05
    >>> MyOptions().smoothing
    0.05
    """


class Estimator(ABC):
    """The base of every latency estimator. A subclass needs `fit` and `estimate`.

    It must be deterministic, and give the same shifts in any unit.

    Parameters
    ----------
    layout : object
        The epochs' time axis: ``rate`` in Hz, ``times`` in seconds from the marker, and one of
        ``windows`` for each component. A component lies in ``epoch[window.start : window.stop]``,
        and may move ``window.max_lag`` samples either way, which is 0 if it is locked.
    options : Options, optional
        An instance of `options_type`.

    Attributes
    ----------
    options_type : type
        The subclass of `Options` against which ``align.options`` is checked.
    uses_whitener : bool
        Set it to False if `fit` never reads the noise model; `realign` is then quicker.
    fitted : Estimates
        The results for the trials last given to `fit` or `learn`.

    Examples
    --------
    A method that matches each whitened trial with the whitened average:

    >>> import numpy as np
    >>> from stream_realign.estimators import Estimates, Estimator, check_estimator
    >>> class WhitenedMatch(Estimator):
    ...     def fit(self, trials):
    ...         self.whiten = trials.whitener
    ...         self.average = np.average(trials.whitened(), 0, trials.weights)
    ...         self.fitted = self.estimate(trials.epochs)
    ...
    ...     def estimate(self, epochs):
    ...         white, shifts = self.whiten(epochs), []
    ...         for w in self.layout.windows:
    ...             lags = np.arange(-w.max_lag, w.max_lag + 1)
    ...             moved = np.array([white[:, w.start + k : w.stop + k] for k in lags])
    ...             scores = np.einsum("lntc,tc->ln", moved, self.average[w.start : w.stop])
    ...             shifts.append(lags[scores.argmax(axis=0)])
    ...         return Estimates(np.array(shifts, float).T)
    >>> check_estimator(WhitenedMatch)

    ``register("whitened_match", WhitenedMatch)`` then makes it a value of ``align.method``.
    """

    options_type: ClassVar[type[Options]] = Options
    uses_whitener: ClassVar[bool] = True
    fitted: Estimates

    def __init__(self, layout: Layout, options: Options | None = None) -> None:
        self.layout = layout
        self.options: Any = options or self.options_type()

    @staticmethod
    def grid(window: float) -> dict[str, list[Any]]:
        """Give the options that ``align.tune: true`` searches.

        Parameters
        ----------
        window : float
            The shortest component's length in seconds.

        Returns
        -------
        dict
            The values to try for each option; by default none.
        """
        return {}

    @abstractmethod
    def fit(self, trials: Trials) -> None:
        """Fit from scratch, and set `fitted`.

        Parameters
        ----------
        trials : Trials
            Two or more trials.
        """

    def learn(self, trials: Trials) -> None:
        """Learn one more trial, and set `fitted`. By default this fits from scratch.

        Parameters
        ----------
        trials : Trials
            The trials of the last call with one more at the end, and perhaps without the first.
        """
        self.fit(trials)

    @abstractmethod
    def estimate(self, epochs: Array) -> Estimates:
        """Score epochs that were not learned, and change nothing.

        Parameters
        ----------
        epochs : ndarray, shape (trials, times, channels)
            As in `Trials`.

        Returns
        -------
        Estimates
            A row for each epoch.
        """

    def _estimate_in(self, epochs: Array, condition: int) -> Estimates:
        """Score epochs of one of the conditions that share this estimator."""
        return self.estimate(epochs)

    def template(self, trials: Trials) -> Array:
        """Average the trials at their fitted shifts.

        Parameters
        ----------
        trials : Trials
            Those last fitted.

        Returns
        -------
        ndarray, shape (components, times, channels)
            Each component's waveform, zero outside its window.
        """
        return self._moving_template(trials._less(self._locked(trials)))

    def _moving_template(self, moving: Trials) -> Array:
        """Return the `template` of trials from which what is `_locked` has been taken."""
        weights = self._weights(moving)
        amplitudes = self._amplitudes(moving)
        return component_waveforms(
            moving.epochs, weights, self.layout, self.fitted.shifts, amplitudes
        )

    def _locked(self, trials: Trials) -> Array | None:
        """Return what the trials' average has that does not move, (time, channels), if anything."""
        if not any(self._lobes):
            return None
        weights = self._weights(trials)
        average = weighted_sum(weights / weights.sum(), trials.epochs)
        return locked_part(average, self.layout.times, self._lobes, self.layout)

    @property
    def _lobes(self) -> list[Lobe | None]:
        """For each component, the part of its window that moves; None if all of it does."""
        return [None] * len(self.layout.windows)

    def _amplitudes(self, trials: Trials) -> Array | None:
        """Return the fitted amplitudes, if they can scale the average of the trials with weight.

        They cannot in a condition that lacks the template of the others: it would divide by 0.
        """
        amplitudes = self.fitted.amplitudes
        if amplitudes is None or trials.weights.all():
            return amplitudes
        means = np.average(amplitudes, axis=0, weights=trials.weights)
        return np.where(means > _LEAST_AMPLITUDE, amplitudes, 1)

    def _weights(self, trials: Trials) -> Array:
        """Return each fitted trial's weight in the template."""
        return trials.weights

    def _tavs(self, trials: Trials) -> tuple[float, float]:
        """Return the fitted trials' TAV before and after realignment."""
        epochs = trials._less(self._locked(trials)).epochs
        weights = trials.weights
        shifts = self.fitted.shifts
        epochs = epochs * self.layout.balance(epochs) if self.layout.units else epochs
        before = trials._shared(self.layout, lambda: tav(epochs, weights, self.layout))
        shifts = shifts - np.average(shifts, axis=0, weights=weights)
        return before, tav(epochs, weights, self.layout, shifts)

    def state(self) -> dict[str, Array]:
        """Give what must be saved besides the trials. Override it together with `learn`.

        Returns
        -------
        dict of str to ndarray
            What was learned and cannot be had again from the trials; by default nothing.
        """
        return {}

    def restore(self, state: dict[str, Array], trials: Trials) -> None:
        """Carry on from a saved state. By default this fits from scratch.

        Parameters
        ----------
        state : dict of str to ndarray
            What `state` returned.
        trials : Trials
            The trials that had last been given to `fit` or `learn` then.
        """
        self.fit(trials)
