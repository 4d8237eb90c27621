"""Another estimator, on channels of different units, such as MEG beside EEG."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.state import State
from stream_realign.estimators._interface import Estimates, Estimator, Trials


class Balanced(Estimator):
    """Gives it the channels of every unit at one size, or the largest numbers would decide."""

    def __init__(self, inner: Estimator) -> None:
        super().__init__(inner.layout, inner.options)
        self._inner = inner

    def fit(self, trials: Trials) -> None:
        self._gains = self.layout.balance(trials.epochs)
        self._inner.fit(self._scaled(trials))
        self.fitted = self._inner.fitted

    def learn(self, trials: Trials) -> None:
        self._inner.learn(self._scaled(trials))
        self.fitted = self._inner.fitted

    def estimate(self, epochs: Array) -> Estimates:
        return self._inner.estimate(epochs * self._gains)

    def template(self, trials: Trials) -> Array:
        return self._inner.template(self._scaled(trials)) / self._gains

    def state(self) -> State:
        return self._inner.state() | {"balance": self._gains}

    def restore(self, state: State, trials: Trials) -> None:
        """A model of a signal that named one unit for all channels has no balance."""
        self._gains = state.get("balance", np.ones(trials.epochs.shape[2], np.float32))
        self._inner.restore(state, self._scaled(trials))
        self.fitted = self._inner.fitted

    def _scaled(self, trials: Trials) -> Trials:
        whitener = trials.whitener
        whitener = whitener and replace(whitener, gains=whitener.gains / self._gains)
        return replace(trials, epochs=trials.epochs * self._gains, whitener=whitener)
