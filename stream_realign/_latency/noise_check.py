"""Whether a noise model that no longer learns suits today's signal."""

import numpy as np

from stream_realign._arrays import Array, Sliding, lower_median
from stream_realign._base.state import Evidence, Stateful
from stream_realign._signal.artefacts import relative_gain, step_sizes
from stream_realign._signal.sample_weights import OTHER_NOISE
from stream_realign.estimators._bayes import Bayes

_SAME_GAIN = 3.0  # the factor within which one epoch's noise may differ from an earlier day's
_TRIALS = 9  # the latest, by which it is judged


class NoiseCheck(Stateful):
    """An artefact makes an epoch larger, so of two epochs the smaller counts."""

    _seen: Evidence[Sliding]  # each trial's gain, and its `usual_excess`

    def __init__(self) -> None:
        self._seen = Sliding(np.zeros((0, 2)))
        self._usual_sizes: Array | None = None
        self.gain = 1.0  # of the signal over the model's, or 1 if they are alike
        self.excess = 0.0

    def after_loading(self, same_session: bool) -> None:
        if self.has_begun:
            self.gain, self.excess = lower_median(self._seen.rows).tolist()

    @property
    def has_begun(self) -> bool:
        return bool(len(self._seen.rows))

    @property
    def suits(self) -> bool:
        return _suits(self.gain, self.excess)

    def would_suit(self, model: Bayes, its_epochs: Array, epoch: Array) -> bool:
        """Judge by one epoch alone."""
        return _suits(*self._measure(model, its_epochs, epoch))

    def add(self, model: Bayes, its_epochs: Array, epoch: Array) -> None:
        self._seen.append(np.array(self._measure(model, its_epochs, epoch)), _TRIALS)
        self.after_loading(same_session=True)

    def _measure(self, model: Bayes, its_epochs: Array, epoch: Array) -> tuple[float, float]:
        if self._usual_sizes is None:
            self._usual_sizes = step_sizes(its_epochs)
        gain = relative_gain(step_sizes(epoch[None]), self._usual_sizes, _SAME_GAIN)
        return gain, model.noise_excess(epoch)


def _suits(gain: float, excess: float) -> bool:
    return gain == 1 and excess < OTHER_NOISE
