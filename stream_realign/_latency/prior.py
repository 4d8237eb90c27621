"""What an earlier calibration expects of a condition, in a form for any cap, rate and unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._arrays import Array
from stream_realign._base.state import Calibration, SavedOnce, Stateful
from stream_realign._channels import common_channels, places_by_name
from stream_realign._latency.fingerprints import Fingerprints, fingerprints_of, joined
from stream_realign._signal.artefacts import step_sizes
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.lobes import Lobe, usual_lobe
from stream_realign._signal.resampling import resample

_MOST_WORTH = 100  # trials: people and days differ, however many were averaged
_ENDS = 12  # the first and last such part of an epoch set its trend
_TO_PREDICT = 30  # epochs, from which a channel is predicted


@dataclass(frozen=True)
class TemplatePrior(SavedOnce):
    """An average, and no stretch of anyone's signal."""

    channels: list[str]
    waveform: Array  # (time, channels), in each channel's `step_sizes`, without level or trend
    start: float  # seconds from the marker to its first sample
    rate: float
    jitter: float  # seconds: the SD of a trial's latency about the waveform's
    trials: int
    fingerprints: list[Fingerprints] = field(default_factory=list)  # of the sessions in it
    lobe: Lobe | None = None  # the wave that moves, if the rest does not

    @classmethod
    def of(
        cls,
        average: Array,
        epochs: Array,
        channels: list[str],
        layout: Layout,
        jitter: float,
        trials: int,
        lobe: Lobe | None = None,
    ) -> "TemplatePrior":
        """Take an average from sample `AR_ORDER` on, with the `epochs` that it was made from."""
        sizes = step_sizes(epochs)
        alive = sizes > 0
        waveform = _without_trend(average)[:, alive] / sizes[alive]
        names = np.array(channels)[alive].tolist()
        return cls(
            channels=names,
            waveform=waveform.astype(np.float32),
            start=float(layout.times[AR_ORDER]),
            rate=layout.rate,
            jitter=jitter,
            trials=trials,
            fingerprints=fingerprints_of(epochs[..., alive], names, layout) if names else [],
            lobe=lobe,
        )

    @property
    def worth(self) -> int:
        return min(self.trials, _MOST_WORTH)

    def read(self, start: float, rate: float, count: int) -> Array:
        """Return the waveform on another time axis. It is 0 beyond its ends."""
        padded = np.pad(self.waveform, ((1, 1), (0, 0)))
        return resample(padded, 1 + (start - self.start) * self.rate, self.rate / rate, count)

    def on(self, channels: list[str], layout: Layout, epochs: Array) -> Array:
        """Return it for a signal with these `epochs`. A channel that it lacks is predicted."""
        places = places_by_name(channels, self.channels)
        lacking = places < 0
        waveform = self.read(layout.first / layout.rate, layout.rate, layout.length)[:, places]
        waveform *= step_sizes(epochs) * ~lacking
        if lacking.any() and not lacking.all():
            donors, matrix = repair_matrix(np.diff(epochs[-_TO_PREDICT:], axis=1), lacking)
            waveform[:, lacking] = waveform[:, donors] @ matrix
        return waveform

    def was_made_from(self, epoch: Array, channels: list[str], layout: Layout) -> bool:
        """Return whether an epoch is recognised as one of those behind the waveform."""
        return any(each.hold(epoch, channels, layout) for each in self.fingerprints)


class TemplatePriors(Stateful):
    """What one calibration passes on to another."""

    conditions: Calibration[dict[str, TemplatePrior]]

    def __init__(self) -> None:
        self.conditions = {}


def stacked(parts: Sequence[TemplatePrior], fewest: int = 1) -> tuple[list[str], Array]:
    """Return the channels that half of the parts have, and the waveforms on the first's time axis.

    They are (parts, time, channels), with NaN where a part lacks a channel.
    """
    first = parts[0]
    channels, places = common_channels([part.channels for part in parts], fewest)
    waveforms = []
    for part, columns in zip(parts, places, strict=True):
        waveform = part.read(first.start, first.rate, len(first.waveform))
        waveforms.append(np.where(columns >= 0, waveform[:, columns], np.nan))
    return channels, np.array(waveforms)


def merged(parts: Sequence[TemplatePrior], weights: Array | None = None) -> TemplatePrior:
    """Return the weighted mean of some waveforms. By default, each counts by its trials.

    With `weights` they are people's, and a channel that only one has would give theirs away.
    """
    if len(parts) == 1:
        return parts[0]
    trials = np.array([part.trials for part in parts])
    shares = trials if weights is None else weights
    channels, waveforms = stacked(parts, 1 if weights is None else 2)
    known = shares[:, None, None] * np.isfinite(waveforms)
    mean = (np.nan_to_num(waveforms) * known).sum(axis=0) / (known.sum(axis=0) + 1e-12)
    return TemplatePrior(
        channels=channels,
        waveform=mean.astype(np.float32),
        start=parts[0].start,
        rate=parts[0].rate,
        jitter=float(np.average([part.jitter for part in parts], weights=shares)),
        trials=int(trials[shares > 0].sum()),
        fingerprints=joined(each for part in parts for each in part.fingerprints),
        lobe=usual_lobe([part.lobe for part, share in zip(parts, shares, strict=True) if share]),
    )


def _without_trend(average: Array) -> Array:
    """Take out the straight line between the two ends of (time, channels)."""
    ends = max(len(average) // _ENDS, 1)
    first = average[:ends].mean(axis=0)
    last = average[-ends:].mean(axis=0)
    along = (np.arange(len(average))[:, None] - (ends - 1) / 2) / (len(average) - ends)
    return np.asarray(average - first - along * (last - first))
