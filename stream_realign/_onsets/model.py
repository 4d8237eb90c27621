"""One condition's broadband onsets in the stream: estimate a trial, then learn it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from stream_realign._arrays import Z_90, Array, Sliding, lower_median
from stream_realign._base.schedule import Jobs, Recurring, Schedule, TrialContext
from stream_realign._base.stage import Summary
from stream_realign._base.state import Calibration, Stateful
from stream_realign._onsets import screening, spikes
from stream_realign._onsets.baselines import Baseline
from stream_realign._onsets.bursts import mean_sd
from stream_realign._onsets.detector import FIRST_THRESHOLD
from stream_realign._onsets.locked_average import LockedAverage
from stream_realign._onsets.power import pooled
from stream_realign._onsets.response import Grid
from stream_realign._onsets.response_fit import SHARP
from stream_realign._onsets.responses import Fits, Responses
from stream_realign._onsets.windows import Windows
from stream_realign.config import Onsets
from stream_realign.messages import NetworkChannel

_MEMORY = 200
_FIRST_SCREEN = 7
_YOUNG = 50  # trials
_UNSURE = 25  # trials, after which channels that show no sign of a response are not followed
_PROMISING = 0.15  # the screen's p-value
_PLAIN, _UNMISTAKABLE = 4.0, 15.0  # log odds of a burst: where most trials have one, and elsewhere
_OUTLIER = 4.0  # robust SDs from a channel's median onset


@dataclass(frozen=True)
class Found:
    """A trial's onsets on the channels that were examined; NaN where there was none."""

    channels: Array
    crossings: Array
    onsets: Array
    intervals: Array  # (2, channels)
    probabilities: Array
    outliers: Array


class OnsetModel(Stateful):
    """Until the first screen is back, every channel is examined at a fixed threshold."""

    learned: Calibration[int]
    p_screen: Calibration[Array | None]  # (channels,)
    network: Calibration[Array]  # channel indices
    stats: Calibration[Array]  # for those: see `choose_thresholds`
    _responses: Calibration[Responses]
    _locked: Calibration[LockedAverage]
    _history: Calibration[dict[str, Sliding]]
    _usual: Calibration[Array]  # each channel's median onset and its robust SD
    _screening: Calibration[Recurring]

    def __init__(
        self, settings: Onsets, channels: int, rate: float, grid: Grid, jobs: Jobs
    ) -> None:
        self.learned, self.p_screen, self._history = 0, None, {}
        self.network, self.stats = np.zeros(0, int), np.zeros((4, 0))
        self._rate, self._channels, self._grid = rate, channels, grid
        self._task_start, self._usual = settings.task[0], np.full((2, channels), np.nan)
        self._responses = Responses(grid, channels)
        self._locked = LockedAverage(channels, rate, _MEMORY)
        self._screening = Recurring(
            jobs, "the screening of channels", _FIRST_SCREEN, Schedule(0.2, 25)
        )

    @property
    def is_blank(self) -> bool:
        return not self.learned

    @property
    def young(self) -> bool:
        """Whether it has too few trials to know the shape of a slow response."""
        return self.learned < _YOUNG

    def estimate(
        self,
        windows: Windows,
        peaks: Array,
        baseline: Baseline,
        level: Array,
        together: "OnsetModel",
    ) -> Found:
        """Find a trial's onsets, given the task window's `peaks` and the background's power.

        While it is `young`, slow responses are timed by the model of all conditions `together`.
        """
        alive = np.isfinite(baseline.z(peaks) + level)
        if self.p_screen is None:
            channels = np.flatnonzero(alive & (baseline.z(peaks) >= FIRST_THRESHOLD))
            thresholds = np.full(len(channels), FIRST_THRESHOLD)
        else:
            alive = alive[self.network]
            channels, thresholds = self.network[alive], self.stats[0, alive]
        if not channels.size:
            none = np.zeros(0)
            return Found(channels, none, none, np.zeros((2, 0)), none, np.zeros(0, bool))
        task, step = windows.task[:, channels], 1 / windows.source.rate
        above = baseline.z(task, channels) >= thresholds
        crossed = above.any(axis=0)
        crossings = np.where(crossed, windows.start + above.argmax(axis=0) * step, np.nan)
        power, spiked = (
            pooled(task, self._grid.pool) / level[channels],
            self._spiking(channels, baseline),
        )
        for place in np.flatnonzero(spiked):
            spiked[place] = spikes.bridge(power[:, place], self._grid.period)
        bursts, others = self._responses.bursts.estimate(power, channels), together._responses
        usable = self._usable(channels, bursts.log_odds, baseline)
        known = others.known[channels]
        lent = self.young & (known["error"] > SHARP) & (known["trials"] > self.learned)
        if lent.any():
            borrowed = others.bursts.estimate(power[:, lent], channels[lent])
            for own, theirs in zip(bursts, borrowed, strict=True):
                own[..., lent] = theirs
            usable[lent] = others.bursts.usable[channels[lent]]
        likely = bursts.log_odds > 0
        times = windows.start + np.vstack([bursts.onset, bursts.interval]) * self._rate * step
        times[:, ~((crossed | likely) & usable)] = np.nan
        centre, spread = self._usual[:, channels]
        jitter = self._responses.known["jitter"][channels]
        spread = np.maximum(spread, jitter * (self._responses.known["trials"][channels] > 0))
        far = np.abs(times[0] - centre) > _OUTLIER * np.maximum(spread, 0.01)
        odd = far | spiked | (crossed & ~likely & usable)
        return Found(channels, crossings, times[0], times[1:], special.expit(bursts.log_odds), odd)

    def learn(
        self,
        windows: Windows,
        found: Found,
        baseline: Baseline,
        level: Array,
        share: Array,
        context: TrialContext,
    ) -> None:
        """Learn a trial. `share` is each channel's independent samples of power in a step."""
        self.learned += 1
        onsets = np.full(self._channels, np.nan, np.float32)
        onsets[found.channels] = found.onsets
        length = min(len(windows.task), len(windows.baseline))
        kept = {
            "bins": screening.bin_means(windows.task, self._rate),
            "task": screening.piece_peaks(windows.task, length),
            "baseline": screening.piece_peaks(windows.baseline, length),
            "onsets": onsets,
        }
        for name, row in kept.items():
            self._history.setdefault(name, Sliding(row[None][:0])).append(row, _MEMORY)
        good = np.isfinite(found.onsets) & ~found.outliers
        self._locked.add(windows.source, found.channels[good], found.onsets[good], baseline)
        if (result := self._screening.collect(self.learned, context)) is not None:
            self.p_screen = result[0]
            self._responses.accept(result[1])
        followed = np.arange(self._channels)
        if self.p_screen is not None and self.learned > _UNSURE:
            followed = np.flatnonzero(self.p_screen < _PROMISING)
        self._responses.learn(
            pooled(windows.task[:, followed], self._grid.pool) / level[followed], followed
        )
        self._screening.start(self.learned, context, lambda: self._job(baseline, share))
        self._refresh(baseline)

    def conclude(self, baseline: Baseline, share: Array) -> None:
        """Fit the task-related channels' responses to the very last trial."""
        fit = self._responses.fitter(share, every=True)
        self._responses.accept(fit(self.network, self._spiking(self.network, baseline)))

    def _spiking(self, channels: Array, baseline: Baseline) -> Array:
        if not self._history:
            return np.zeros(len(channels), bool)
        peaks = self._history["baseline"].rows[:, :, channels].max(axis=1)
        return spikes.spiking(peaks, baseline.mean[channels])

    def _usable(self, channels: Array, log_odds: Array, baseline: Baseline) -> Array:
        """Return where an onset is worth giving. Before a fit, only that of a plain burst is."""
        usable = self._responses.bursts.usable[channels]
        unknown = self._responses.known["trials"][channels] == 0
        if unknown.any():
            often = np.zeros(len(channels), bool)
            if self._history:
                peaks = baseline.z(self._history["task"].rows[:, :, channels].max(axis=1), channels)
                often = (peaks >= FIRST_THRESHOLD).mean(axis=0) > 0.5
            usable |= unknown & (log_odds > np.where(often, _PLAIN, _UNMISTAKABLE))
        return np.asarray(usable)

    def _job(self, baseline: Baseline, share: Array) -> Callable[[], tuple[Array, Fits]]:
        """Return the job that screens the channels, and fits those that pass."""
        bins, fit = self._history["bins"].rows, self._responses.fitter(share)
        spiking = self._spiking(np.arange(self._channels), baseline)

        def job() -> tuple[Array, Fits]:
            p_screen = screening.screen(baseline.z(bins))
            passed = np.flatnonzero(p_screen < screening.SCREEN_LEVEL)
            return p_screen, fit(passed, spiking[passed])

        return job

    def _refresh(self, baseline: Baseline) -> None:
        """Choose the screened channels' thresholds, and keep those that pass the second test."""
        if self.p_screen is None:
            return
        screened = np.flatnonzero(self.p_screen < screening.SCREEN_LEVEL)
        peaks = [self._history[name].rows[:, :, screened] for name in ("task", "baseline")]
        stats = screening.choose_thresholds(*(baseline.z(p, screened) for p in peaks))
        passed = stats[3] < screening.HITS_LEVEL
        self.network, self.stats = screened[passed], stats[:, passed]
        onsets = self._history["onsets"].rows[:, self.network]
        centre = lower_median(onsets)
        spread = 1.4826 * lower_median(np.abs(onsets - centre))
        enough = np.count_nonzero(np.isfinite(onsets), axis=0) >= 5
        self._usual[:, self.network] = centre, np.where(enough, spread, np.nan)

    def _mean_onsets(self) -> Array:
        """Return the mean onset of each channel in `network`; NaN until it has been fitted."""
        means = self._task_start + self._responses.mean_onsets[self.network]
        return np.where(self._responses.known["trials"][self.network] > 0, means, np.nan)

    def _in_order(self) -> list[int]:
        """Return places in `network`, earliest onset first, of the channels that have had one."""
        means = self._mean_onsets()
        centres = np.where(np.isnan(means), self._usual[0, self.network], means)
        return [i for i in np.argsort(centres, kind="stable").tolist() if np.isfinite(centres[i])]

    def describe(self, names: list[str], live: Array, alarms: Array) -> dict[str, NetworkChannel]:
        """Describe the network, given every channel's live threshold and false alarms."""
        assert self.p_screen is not None
        order = self._in_order()
        channels, means = self.network[order], self._mean_onsets()[order]
        known, informative = self._responses.known[channels], self._responses.informative[channels]
        low, high = means + Z_90 * mean_sd(known) * np.array([[-1], [1]])
        first = 1 + (high < low[:, None]).sum(axis=1)
        last = len(order) - (low > high[:, None]).sum(axis=1)
        described = {}
        for i, (place, channel) in enumerate(zip(order, channels.tolist(), strict=True)):
            threshold, task, baseline, p_hits = self.stats[:, place].tolist()
            fitted, median_onset = bool(known["trials"][i]), float(self._usual[0, channel])
            described[names[channel]] = NetworkChannel(
                threshold=threshold,
                task_hit_rate=task,
                baseline_hit_rate=baseline,
                p_screen=float(self.p_screen[channel]),
                p_hits=p_hits,
                median_onset=float(means[i]) if math.isnan(median_onset) else median_onset,
                mean_onset=float(means[i]) if fitted else None,
                mean_onset_interval=(float(low[i]), float(high[i])) if fitted else None,
                rank=(int(first[i]), int(last[i])) if fitted else None,
                jitter=float(known["jitter"][i]) if fitted else None,
                single_trials=bool(informative[i]),
                live_threshold=finite_or_none(live[channel]),
                false_alarms=finite_or_none(alarms[channel]),
            )
        return described

    def add_envelopes(self, summary: Summary, names: list[str]) -> None:
        """Add the task-related channels' envelopes, averaged at their onsets."""
        channels = self.network[self._in_order()]
        summary.arrays |= {
            "envelope": self._locked.of(channels),
            "envelope_times": self._locked.times,
        }
        summary.template["envelope_channels"] = [names[c] for c in channels]


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
