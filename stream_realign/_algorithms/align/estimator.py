"""The interface that every latency estimator implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import msgspec
import numpy as np

from stream_realign._algorithms.align.layout import Layout
from stream_realign._algorithms.align.waveforms import component_waveforms, tav
from stream_realign._algorithms.align.whitening import Whitener, centred
from stream_realign._arrays import Array

_RENEWALS = 30  # in one length of the window


@dataclass(frozen=True)
class Trials:
    """The window of recent trials, oldest first. Estimators neither change nor keep the arrays."""

    epochs: Array  # (trials, time, channels), float32, finite, baseline level removed
    weights: Array  # (trials,), 0 to 1: forgetting, and near 0 for an artefact
    whitener: Whitener | None = None  # the noise model, for methods that use one
    first: int = 0  # how many trials have left the window
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def renewal_due(self) -> bool:
        """Whether to redo costly work now. One trial changes a large window little."""
        count = len(self.epochs)
        return (self.first + count) % max(count // _RENEWALS, 1) == 0

    def whitened(self) -> Array:
        """Return the epochs, each whitened by a model that has not seen it, less their levels."""
        assert self.whitener
        hold_out = partial(self.whitener.held_out, self.epochs, self.first)
        return np.asarray(self.shared("whitened", lambda: centred(hold_out())))

    def with_epochs(self, epochs: Array, whitened: Array) -> "Trials":
        """Return other trials in the same places, whose whitened form is already known."""
        other = replace(self, epochs=epochs)
        other.shared("whitened", lambda: whitened)
        return other

    def shared(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Compute something once for all the settings that are tried on these trials."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]


@dataclass(frozen=True)
class Estimates:
    """Per-trial results, each (trials, components); None where a method cannot give one.

    Shifts are in samples, finer than one, positive when the trial is later than the template.
    Their zero is the estimator's own: the engine holds the published reference steady.
    """

    shifts: Array
    amplitudes: Array | None = None  # 1 is the template's size
    low: Array | None = None  # the 90 % interval of the shift
    high: Array | None = None
    p_response: Array | None = None


class Options(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A method's own settings, `align.options`. Times are seconds."""


class Estimator(ABC):
    """Scores a trial against what it has learned from others. Deterministic and unit-free."""

    options_type: ClassVar[type[Options]] = Options
    fitted: Estimates  # for the trials last given to `fit` or `learn`

    def __init__(self, layout: Layout, options: Options | None = None) -> None:
        self.layout = layout
        self.options: Any = options or self.options_type()

    @staticmethod
    def grid(window: float) -> dict[str, list[Any]]:
        """Return the options that `align.tune: true` searches, for a window of so many seconds."""
        return {}

    @abstractmethod
    def fit(self, trials: Trials) -> None:
        """Fit two or more trials from scratch, and set `fitted`."""

    def learn(self, trials: Trials) -> None:
        """Follow the window after it gained one trial at its end, and perhaps lost its first.

        Called only after `fit`. A method that is batch by nature keeps this default.
        """
        self.fit(trials)

    @abstractmethod
    def estimate(self, epochs: Array) -> Estimates:
        """Score unseen epochs, (trials, time, channels), and change nothing."""

    def template(self, trials: Trials) -> Array:
        """Return the components of the fitted trials, (components, time, channels)."""
        return component_waveforms(
            trials.epochs, trials.weights, self.layout, self.fitted.shifts, self.fitted.amplitudes
        )

    def tavs(self, trials: Trials) -> tuple[float, float]:
        """Return the fitted trials' TAV before and after realignment."""
        epochs, weights, shifts = trials.epochs, trials.weights, self.fitted.shifts
        before = trials.shared(self.layout, lambda: tav(epochs, weights, self.layout))
        shifts = shifts - np.average(shifts, axis=0, weights=weights)
        return before, tav(epochs, weights, self.layout, shifts)

    def state(self) -> dict[str, Array]:
        """Return, as plain arrays, what was learned and cannot be had again from the window."""
        return {}

    def restore(self, state: dict[str, Array], trials: Trials) -> None:
        """Carry on from `state`, which was taken when the window held `trials`."""
        self.fit(trials)
