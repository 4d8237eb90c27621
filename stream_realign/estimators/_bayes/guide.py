"""An earlier calibration's waveform, as the prior of a component's template.

The template is the earlier waveform, at the lag and size that today's average supports, plus
whatever of the rest stands above the noise. A waveform that does not fit gets a size of 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import AR_ORDER, ComponentWindow
from stream_realign._signal.shrinkage import shrink
from stream_realign._signal.whitening import Whitener

SHARED = 0.7  # of another session's response: how much of it today's is expected to have
_DOUBT = 0.5  # the SD of that share, over the share


class Earlier(NamedTuple):
    """A waveform on today's channels and time axis, and how many trials it is worth."""

    waveform: Array  # (time, channels)
    trials: float


@dataclass(frozen=True)
class Use:
    """How a template uses the earlier waveform."""

    weight: float = 0.0  # its share of the template
    gain: float = 1.0
    lag: int = 0  # samples by which it is delayed


@dataclass(frozen=True)
class Guide:
    """The earlier waveform as today's noise model sees it."""

    at_lags: (
        Array  # (lags, time, channels): the window when the waveform is delayed, of unit energy
    )
    size: float  # of one trial, in units of the noise
    trials: float

    @classmethod
    def of(cls, earlier: Earlier, window: ComponentWindow, whitener: Whitener) -> "Guide":
        white = whitener(earlier.waveform)[AR_ORDER:]
        scale = np.float32(np.sqrt(earlier.trials / whitener.power))
        white = np.pad(
            shrink((white - white.mean(axis=0)) * scale) / scale, ((AR_ORDER, 0), (0, 0))
        )
        reach = window.max_lag // 2
        cuts = np.array(
            [white[window.start - k : window.stop - k] for k in range(-reach, reach + 1)]
        )
        sizes = np.sqrt(np.square(cuts).sum(axis=(1, 2))) + np.float32(1e-20)
        return cls(cuts / sizes[:, None, None], float(sizes[reach]), earlier.trials)

    @property
    def template(self) -> Array:
        return np.asarray(self.at_lags[len(self.at_lags) // 2])

    def templates(self, averages: Array, unit: Array, learned: int) -> tuple[Array, Use]:
        """Denoise (folds, time, channels), in units of their noise. The last is of all trials.

        A response of size 1 has the size `unit` in each average. The earlier waveform counts for
        less as today's `learned` trials outnumber its own.
        """
        lags = np.arange(len(self.at_lags)) - len(self.at_lags) // 2
        found, expected = (
            np.tensordot(averages, self.at_lags, ((1, 2), (1, 2))),
            SHARED * self.size * unit,
        )
        variance = (_DOUBT * expected[:, None]) ** 2
        sizes = np.maximum((variance * found + expected[:, None]) / (variance + 1), 0)
        odds = sizes * found - sizes**2 / 2 - 2 * (lags / max(lags[-1], 1)) ** 2
        best = odds.argmax(axis=1)
        size = sizes[np.arange(len(best)), best].astype(np.float32)
        earlier = size[:, None, None] * self.at_lags[best]
        rest, own = np.split(shrink(np.concatenate([averages - earlier, averages])), 2)
        trust = self.trials / (self.trials + learned)
        share = size[-1] ** 2 / (size[-1] ** 2 + np.square(rest[-1]).sum() + 1e-20)
        use = Use(
            float(trust * share), float(size[-1] / (self.size * unit[-1])), int(lags[best[-1]])
        )
        return trust * (earlier + rest) + (1 - trust) * own, use
