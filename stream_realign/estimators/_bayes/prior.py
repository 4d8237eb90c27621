"""An earlier calibration's waveform, as the prior of a component's template.

The template is the prior's waveform, at the lag and size that today's average supports, plus
whatever of the rest stands above the noise. A waveform that does not fit gets a size of 0.
"""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import AR_ORDER, ComponentWindow
from stream_realign._signal.shrinkage import shrink
from stream_realign._signal.whitening import Whitener

SHARED = 0.7  # of another session's response: how much of it today's is expected to have
_DOUBT = 0.5  # the SD of that share, over the share


@dataclass(frozen=True)
class PriorShare:
    """What a template has of the prior's waveform."""

    weight: float = 0.0  # the share of the template that it makes
    gain: float = 1.0
    lag: int = 0  # samples by which it is delayed


@dataclass(frozen=True)
class WhitenedPrior:
    """The prior's waveform within one window, as today's noise model sees it."""

    at_lags: Array  # (lags, time, channels): the waveform at each delay, of unit energy
    size: float  # of one trial, in units of the noise
    trust: float = 1.0  # from 0 to 1; it falls as today's trials outnumber the prior's

    @classmethod
    def of(
        cls, waveform: Array, trials: int, window: ComponentWindow, whitener: Whitener
    ) -> "WhitenedPrior":
        """Take an average of so many trials, (time, channels), on today's channels and times."""
        white = whitener(waveform)[AR_ORDER:]
        white = white - white.mean(axis=0)
        over_its_noise = np.float32(np.sqrt(trials / whitener.power))
        white = shrink(white * over_its_noise) / over_its_noise
        white = np.pad(white, ((AR_ORDER, 0), (0, 0)))

        reach = window.max_lag // 2
        delays = range(-reach, reach + 1)
        cuts = np.array([white[window.start - delay : window.stop - delay] for delay in delays])
        sizes = np.sqrt(np.square(cuts).sum(axis=(1, 2))) + np.float32(1e-20)
        return cls(cuts / sizes[:, None, None], float(sizes[reach]))

    @property
    def undelayed(self) -> Array:
        return np.asarray(self.at_lags[len(self.at_lags) // 2])

    def within(self, span: slice, own: Array) -> "WhitenedPrior":
        """Return it on some rows of the window, with those that are not a part's `own` at 0."""
        cuts = self.at_lags[:, span] * own
        sizes = np.sqrt(np.square(cuts).sum(axis=(1, 2))) + np.float32(1e-20)
        size = self.size * float(sizes[len(sizes) // 2])
        return WhitenedPrior(cuts / sizes[:, None, None], size, self.trust)

    def combined_with(self, averages: Array, unit: Array) -> tuple[Array, PriorShare]:
        """Denoise today's averages, (folds, time, channels), given in units of their noise.

        A response of size 1 has the size `unit` in each average. The share that is returned is that
        of the last average, which is of all trials.
        """
        # The size at each lag is the Gaussian posterior's mean, from what is expected and found.
        found = np.tensordot(averages, self.at_lags, ((1, 2), (1, 2)))
        expected = (SHARED * self.size * unit)[:, None]
        variance = (_DOUBT * expected) ** 2
        sizes = np.maximum((variance * found + expected) / (variance + 1), 0)

        # A lag is expected to be near 0, with an SD of half its reach.
        lags = np.arange(len(self.at_lags)) - len(self.at_lags) // 2
        log_odds = sizes * found - sizes**2 / 2 - 2 * (lags / max(lags[-1], 1)) ** 2
        best = log_odds.argmax(axis=1)
        size = sizes[np.arange(len(best)), best].astype(np.float32)

        known = size[:, None, None] * self.at_lags[best]
        new, alone = np.split(shrink(np.concatenate([averages - known, averages])), 2)
        combined = self.trust * (known + new) + (1 - self.trust) * alone

        known_energy = size[-1] ** 2
        of_the_energy = known_energy / (known_energy + np.square(new[-1]).sum() + 1e-20)
        share = PriorShare(
            weight=float(self.trust * of_the_energy),
            gain=float(size[-1] / (self.size * unit[-1])),
            lag=int(lags[best[-1]]),
        )
        return combined, share
