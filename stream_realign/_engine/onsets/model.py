"""One condition's broadband onsets in the stream: estimate a trial, then learn it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stream_realign._algorithms.broadband import screening
from stream_realign._algorithms.broadband.baseline import Baseline, median, moments
from stream_realign._algorithms.broadband.bursts import BurstModel, Fit
from stream_realign._algorithms.dsp.sliding import Sliding
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.ring_buffer import SignalSegment
from stream_realign._engine.jobs import Recurring, Submit, TrialContext
from stream_realign._engine.onsets.detector import FIRST_THRESHOLD
from stream_realign._engine.plan import LOCKED
from stream_realign._engine.state import State, nested, part
from stream_realign.config import Onsets
from stream_realign.messages import NetworkChannel

_MEMORY = 200
_FIRST_SCREEN = 7
_OUTLIER = 4.0  # robust SDs from a channel's median onset


@dataclass(frozen=True)
class Windows:
    """A trial's envelope in its two windows, (time, channels), and the time of the task's start."""

    baseline: Array
    task: Array
    start: float
    source: SignalSegment

    @classmethod
    def of(cls, segment: SignalSegment, settings: Onsets, rate: float) -> "Windows":
        """Cut windows whose lengths depend on the nominal `rate` alone."""
        parts, first = [], 0
        for low, high in (settings.baseline, settings.task):
            first = segment.row(low)
            rows = np.arange(first, first + round((high - low) * rate))
            whole = rows[-1] < len(segment.rows)
            parts.append(
                segment.rows[first : rows[-1] + 1]
                if whole
                else segment.rows.take(rows, 0, mode="clip")
            )
        return cls(parts[0], parts[1], segment.start + first / segment.rate, segment)


@dataclass(frozen=True)
class Found:
    """A trial's onsets on the channels that were examined; NaN where there was none."""

    channels: Array
    crossings: Array
    onsets: Array
    outliers: Array
    fit: Fit | None


class OnsetModel:
    """Until the first screen is back, every channel is examined at a fixed threshold."""

    def __init__(self, settings: Onsets, channels: int, rate: float, submit: Submit) -> None:
        self.learned = 0
        self.p_screen: Array | None = None  # (channels,)
        self.network = np.zeros(0, int)  # channel indices
        self.stats = np.zeros((4, 0))  # for those: see `choose_thresholds`
        self._rate, self._channels = rate, channels
        length = round((settings.task[1] - settings.task[0]) * rate)
        self._bursts = BurstModel(channels, length, rate, settings.band[1] - settings.band[0])
        self._locked_rows = np.arange(round(LOCKED[0] * rate), round(LOCKED[1] * rate))
        self._locked = np.zeros((2, len(self._locked_rows), channels), np.float32)  # sums, counts
        self._history: dict[str, Sliding] = {}
        self._usual = np.full((2, channels), np.nan)  # median onset and its robust SD
        self._screening = Recurring(submit, _FIRST_SCREEN, 1.2, 25)

    def estimate(self, windows: Windows, baseline: Baseline) -> Found:
        peaks = baseline.z(windows.task.max(axis=0))
        if self.p_screen is None:
            channels = np.flatnonzero(peaks >= FIRST_THRESHOLD)
            thresholds = np.full(len(channels), FIRST_THRESHOLD)
        else:
            alive = np.isfinite(peaks[self.network])
            channels, thresholds = self.network[alive], self.stats[0, alive]
        if not channels.size:
            return Found(channels, np.zeros(0), np.zeros(0), np.zeros(0, bool), None)
        task, step = windows.task[:, channels], 1 / windows.source.rate
        above = baseline.z(task, channels) >= thresholds
        crossed = above.any(axis=0)
        crossings = np.where(crossed, windows.start + above.argmax(axis=0) * step, np.nan)
        power = np.square(task / np.hypot(baseline.mean, baseline.sd)[channels])
        fit = self._bursts.fit(power, channels)
        likely = fit.probability > 0.5
        onsets = np.where(
            crossed | (fit.probability > 0.8), windows.start + fit.onset * step, np.nan
        )
        centre, spread = self._usual[:, channels]
        far = np.abs(onsets - centre) > _OUTLIER * np.maximum(spread, 0.01)
        return Found(channels, crossings, onsets, far | (crossed & ~likely), fit)

    def learn(
        self, windows: Windows, found: Found, baseline: Baseline, context: TrialContext
    ) -> None:
        self.learned += 1
        onsets = np.full(self._channels, np.nan, np.float32)
        onsets[found.channels] = found.onsets
        length = min(len(windows.task), len(windows.baseline))
        lessons = {
            "bins": screening.bin_means(windows.task, self._rate),
            "task": screening.piece_peaks(windows.task, length),
            "baseline": screening.piece_peaks(windows.baseline, length),
            "onsets": onsets,
        }
        for name, row in lessons.items():
            self._history.setdefault(name, Sliding(row[None][:0])).append(row, _MEMORY)
        if found.fit:
            self._bursts.learn(found.fit, found.channels)
            self._lock(windows.source, found, baseline)
        if (p_screen := self._screening.collect(self.learned, context)) is not None:
            self.p_screen = p_screen
        bins = self._history["bins"].rows
        self._screening.start(self.learned, context, lambda: partial(_screen, bins, baseline))
        self._refresh(baseline)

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
        centre = median(onsets)
        spread = 1.4826 * median(np.abs(onsets - centre))
        enough = np.count_nonzero(np.isfinite(onsets), axis=0) >= 5
        self._usual[:, self.network] = centre, np.where(enough, spread, np.nan)

    def _lock(self, source: SignalSegment, found: Found, baseline: Baseline) -> None:
        """Add the trial to the onset-locked average."""
        good = np.isfinite(found.onsets) & ~found.outliers
        channels = found.channels[good]
        rows = self._locked_rows[:, None] + np.rint(
            (found.onsets[good] - source.start) * source.rate
        ).astype(int)
        z = baseline.z(source.rows[np.clip(rows, 0, len(source.rows) - 1), channels], channels)
        inside = (rows >= 0) & (rows < len(source.rows)) & np.isfinite(z)
        self._locked[:, :, channels] *= 1 - 1 / _MEMORY
        self._locked[:, :, channels] += np.array([np.where(inside, z, 0), inside])

    def _in_order(self) -> list[int]:
        """Return places in `network`, earliest onset first, of the channels that have had one."""
        centres = self._usual[0, self.network]
        return [int(i) for i in np.argsort(centres, kind="stable") if np.isfinite(centres[i])]

    def describe(self, names: list[str]) -> dict[str, NetworkChannel]:
        assert self.p_screen is not None
        described = {}
        for i in self._in_order():
            channel = self.network[i]
            threshold, task, baseline, p_hits = self.stats[:, i].tolist()
            described[names[channel]] = NetworkChannel(
                threshold=threshold,
                task_hit_rate=task,
                baseline_hit_rate=baseline,
                p_screen=float(self.p_screen[channel]),
                p_hits=p_hits,
                median_onset=float(self._usual[0, channel]),
            )
        return described

    def template_fields(self, names: list[str]) -> dict[str, Any]:
        channels = self.network[self._in_order()]
        sums, counts = self._locked[:, :, channels]
        arrays = {
            "envelope": (sums / np.maximum(counts, 1e-6)).T,
            "envelope_times": self._locked_rows / self._rate,
        }
        return {"envelope_channels": [names[c] for c in channels], "arrays": arrays}

    def state(self) -> State:
        state = {f"history.{name}": rows.rows for name, rows in self._history.items()}
        state |= {name: array.copy() for name, array in self._in_place().items()}
        if self.p_screen is not None:
            state |= {"p_screen": self.p_screen, "network": self.network, "stats": self.stats}
        return (
            state
            | nested("screening", self._screening.state())
            | {"learned": np.array(self.learned)}
        )

    def restore(self, state: State) -> None:
        self.learned = int(state["learned"])
        self._screening.restore(part("screening", state))
        self._history = {
            n.removeprefix("history."): Sliding(a)
            for n, a in state.items()
            if n.startswith("history.")
        }
        for name, array in self._in_place().items():
            array[:] = state[name]
        if "p_screen" in state:
            self.p_screen, self.network, self.stats = (
                state["p_screen"],
                state["network"],
                state["stats"],
            )

    def _in_place(self) -> State:
        bursts = {name: getattr(self._bursts, name) for name in ("shape", "gain", "latency")}
        return bursts | {"locked": self._locked, "usual": self._usual}


def _screen(bins: Array, baseline: Baseline) -> Array:
    return screening.screen(baseline.z(bins))


class Baselines:
    """The baselines of all conditions, which share one scale for z."""

    def __init__(self, channels: int) -> None:
        self.history = Sliding(np.zeros((0, 2, channels)))
        self.current: Baseline | None = None

    def for_trial(self, windows: Windows) -> Baseline:
        """Return the scale so far; for the very first trial, that of its own baseline."""
        return self.current or Baseline.of(moments(windows.baseline)[None])

    def learn(self, windows: Windows) -> Baseline:
        self.history.append(moments(windows.baseline), _MEMORY // 2)
        self.current = Baseline.of(self.history.rows)
        return self.current

    def restore(self, history: Array) -> None:
        self.history = Sliding(history)
        self.current = Baseline.of(history) if len(history) else None
