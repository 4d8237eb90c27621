"""The latency model that scores a session's first trials by an earlier calibration's waveform."""

import numpy as np

from stream_realign._arrays import Z_90, Array
from stream_realign._latency.model import LatencyModel
from stream_realign._latency.origin import LatencyOrigin
from stream_realign._latency.peaks import peak_times
from stream_realign._latency.verdict import Reference
from stream_realign._signal.artefacts import step_sizes
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.whitening import fit_whitener
from stream_realign.estimators._bayes import Bayes

_NOISE_TRIALS = 16  # from which the noise is learned, also while frozen
_PIECE = 12  # samples: noise is cut up, so that even one trial has some to hold out
_BETWEEN_SESSIONS = 1 / 6  # of `max_shift`: the SD of a session's mean latency


class Borrowed(LatencyModel):
    """Its template is the `expected` waveform. It learns only this signal's gains and noise."""

    def see(self, epoch: Array, before: Array, condition: int) -> None:
        """Learn the noise in and before an epoch, unless enough have been seen."""
        seen = self.buffer.epochs  # the first is seen before it is scored, and again afterwards
        if self.buffer.learned >= _NOISE_TRIALS or np.array_equal(seen[-1:], epoch[None]):
            return
        assert self.expected
        self.buffer.append(epoch, before, condition, overlaps=False)
        stretches = [*self.buffer.noise_before(), *(e - e.mean(axis=0) for e in self.buffer.epochs)]
        pieces = [
            stretch[first - AR_ORDER : first + _PIECE]
            for stretch in stretches
            for first in range(AR_ORDER, len(stretch), _PIECE)
        ]
        self.whitener = fit_whitener(list(enumerate(pieces, -len(pieces))))
        self.trials = self.buffer.trials(self.whitener)
        self._scale_expected()
        self.estimator = bayes = self._built()
        apart = _BETWEEN_SESSIONS * np.array([window.max_lag for window in self.windows]) + 0.1
        bayes.assume(
            self.trials, float(np.hypot(self.expected.jitter * self.layout.rate, apart.max()))
        )
        self.reference = Reference(bayes, self.trials)
        if not self.ready:
            assert self.earlier
            noise = step_sizes(self.trials.epochs) / np.sqrt(self.expected.worth)
            self.origin = LatencyOrigin(bayes.fitted.shifts[:0], self.layout.rate)
            self.origin.anchors = peak_times(
                self.earlier.waveform, noise, self.layout, self.named()
            )
            self.origin.errors += Z_90 * apart / self.layout.rate
            self.origin.settled = [False] * len(self.windows)
        self.templates.renew()

    def _built(self) -> Bayes:
        bayes = Bayes(self.layout)
        bayes.earlier = self.earlier
        return bayes
