"""The classifier in the stream: score each marker once its evidence is in, then learn it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stream_realign._acquisition.epoch import RawEpoch
from stream_realign._acquisition.ring_buffer import SignalSegment
from stream_realign._arrays import Sliding
from stream_realign._classify import auc
from stream_realign._classify.fitting import FEWEST, Fitted
from stream_realign._classify.model import Span, with_lapses
from stream_realign._classify.signal import read_steps
from stream_realign._classify.training_set import TrainingSet
from stream_realign._core.schedule import Jobs, Recurring, Schedule, TrialContext
from stream_realign._core.stage import Scored, Stage, Summary, score_of
from stream_realign._core.state import Calibration, Evidence
from stream_realign._signal.artefacts import missing_channels
from stream_realign._signal.layout import Layout
from stream_realign._signal.resampling import LOBES
from stream_realign.config import Align, Classify
from stream_realign.messages import Message, Score

_CALIBRATION = 8  # markers of each class
_MEMORY = 3  # times `align.memory`: a filter needs more trials than a template for latencies
_SCORES = 20  # times `align.memory`: the scores that the AUC rests on
_UNLABELLED = 10  # unknown markers in a row, after which calibration seems to be over
_LITTLE, _NARROW = 0.01, 0.1  # of the AUC: what is left to gain, and its interval's width

_Key = tuple[float, int, str]  # a marker's time, trial and label


class ClassifyStage(Stage[Score]):
    """Refits are jobs, which take effect at a marker that is fixed in advance.

    It weighs samples, so it scores and learns trials that are rejected for an artefact too.
    """

    fitted: Calibration[Fitted | None]
    training: Calibration[TrainingSet]
    _refits: Calibration[Recurring]
    _seen: Calibration[int]  # markers
    _learned: Calibration[int]  # those of them that had a class and a signal
    _fitted_to: Calibration[int]  # how many of those there were at the last fit
    _peak: Calibration[float | None]  # the targets' mean latency
    _scores: Evidence[Sliding]  # the published ratio, and 1 for a target

    def __init__(
        self, settings: Classify, align: Align, layout: Layout, signal_rate: float, jobs: Jobs
    ) -> None:
        self.conditions = settings.target, settings.other
        self._align, self._span = align, Span.of(layout)
        self._signal_rate, self._jobs, self._frozen = signal_rate, jobs, False
        self._calibration = min(max(align.calibration or _CALIBRATION, FEWEST), align.memory)
        self._early: dict[_Key, Score] = {}  # markers whose epochs are not yet whole
        self._waiting: set[_Key] = set()  # those of them that have no score yet
        self.clear()

    def clear(self) -> None:
        self.fitted = self._peak = None
        self.training = TrainingSet(self._span, self._signal_rate, _MEMORY * self._align.memory)
        self._refits = Recurring(self._jobs, "a fit of the classifier", 0, Schedule(0.25, 600))
        self._seen = self._learned = self._fitted_to = 0
        self._unlabelled = 0  # unknown markers since the last other
        self._scores = Sliding(np.zeros((0, 2)))
        self._auc: dict[str, Any] = {}

    def after_loading(self, same_session: bool) -> None:
        self._measure()

    def warnings(self) -> list[str]:
        note = "learning is frozen before the classifier is calibrated: no score has a ratio"
        return [note] * (self._frozen and not self.fitted)

    def covers(self, raw: RawEpoch) -> bool:
        return not raw.condition or raw.condition in self.conditions

    def preview(self, raw: RawEpoch) -> Scored[Score]:
        """Score a marker from the first epoch that is long enough, but not before the last one."""
        key = raw.time, raw.trial, raw.marker
        if key in self._early or raw.until is None:
            return Scored()
        self._waiting.add(key)
        if not (self._enough(raw.until) and key == min(self._waiting)):
            return Scored()
        self._early[key] = self._score(raw)
        self._waiting.remove(key)
        return Scored(before=[self._early[key]])

    def estimate(self, raw: RawEpoch) -> Scored[Score]:
        self._waiting.discard(key := (raw.time, raw.trial, raw.marker))
        self._forget_skipped(raw.time)
        if key in self._early:
            return Scored(self._early.pop(key))
        return Scored(score := self._score(raw), before=[score])

    def unscored(self, raw: RawEpoch, reason: str) -> Scored[Score]:
        return Scored(before=[score_of(raw)])

    def learn(self, raw: RawEpoch, prepared: Score, context: TrialContext) -> None:
        """Learn a marker whose class is known. Unknown ones only move the refits along."""
        target = raw.condition == self.conditions[0]
        if raw.condition and prepared.log_likelihood_ratio is not None:
            row = np.array([prepared.log_likelihood_ratio, target])
            self._scores.append(row, _SCORES * self._align.memory)
            if target:
                self._measure()
        if context.frozen:
            return
        self._seen += 1
        self._unlabelled = 0 if raw.condition else self._unlabelled + 1
        if raw.condition and raw.sample is not None and (segment := self._segment(raw)):
            late = segment.between(segment.end / 2, segment.end).rows[::4]
            if not missing_channels(late).all():
                self.training.append(segment, raw.time, raw.sample, target)
                self._learned += 1
        self._take(self._refits.collect(self._seen, context))
        if self._unlabelled >= _UNLABELLED:
            self._refits.due = min(self._refits.due, self._seen)
        self._start(context)

    def set_frozen(self, frozen: bool) -> None:
        self._frozen = frozen
        if frozen:
            self._catch_up()

    def describe(self, summary: Summary) -> None:
        """Add the AUC to `quality`, and the classifier's filter to the targets' `template`."""
        if summary.quality and summary.condition in self.conditions:
            summary.quality |= self._auc
        if summary.condition == self.conditions[0] and (anchors := summary.template.get("anchors")):
            self._peak = summary.peak or self._peak or next(iter(anchors.values()))
            if self.fitted:
                span, taps = self._span, self.fitted.matched_filter
                summary.arrays["matched_filter"] = taps
                first = span.start + span.width - taps.shape[1]
                summary.template["filter_start"] = first / span.rate
                summary.template["noise_rate"] = self.fitted.noise_rate * span.rate

    def conclude(self, frozen: bool) -> list[str]:
        before = self._fitted_to, self._auc
        self._catch_up()
        return list(self.conditions) if before != (self._fitted_to, self._auc) else []

    def reset(self, conditions: list[str], everything: bool) -> list[Message]:
        if set(conditions) & set(self.conditions):
            self.clear()
        return []

    def _catch_up(self) -> None:
        """Fit to every marker that has been learned, now."""
        self._take(self._refits.finish())
        self._refits.due = min(self._refits.due, self._seen)
        self._start(TrialContext())
        self._take(self._refits.finish())
        self._measure()

    def _segment(self, raw: RawEpoch) -> SignalSegment | None:
        segment = raw.envelope if self._align.feature == "envelope" else raw.potential
        return None if raw.reason else segment

    def _forget_skipped(self, time: float) -> None:
        """Drop the markers whose whole epochs an overloaded service never passed on."""
        for key in [key for key in (*self._waiting, *self._early) if not -1 < key[0] - time < 600]:
            self._waiting.discard(key)
            self._early.pop(key, None)

    def _enough(self, until: float) -> bool:
        """Return whether the samples that a score needs can be resampled from the signal so far."""
        available = math.floor(until * self._span.rate) - LOBES + 1 - self._span.first
        return bool(self.fitted and available >= self.fitted.classifier.needed)

    def _score(self, raw: RawEpoch) -> Score:
        span, ratio, latency = self._span, None, None
        if self.fitted and (segment := self._segment(raw)):
            count = self.fitted.classifier.needed
            steps = read_steps(segment, span.first, count, span.rate)
            samples, present = self.fitted.cleaner(steps)
            window = present[span.start - span.first :][: span.width]
            if 2 * np.count_nonzero(window) > len(window):
                ratios, shifts = self.fitted.classifier.score(samples[None], present)
                peak = self._peak or sum(next(iter(self._align.components.values())).window) / 2
                ratio, latency = float(with_lapses(ratios)[0]), peak + float(shifts[0]) / span.rate
        return score_of(raw, ratio, latency)

    def _start(self, context: TrialContext) -> None:
        if self._fitted_to < self._learned and self.training.rarer >= self._calibration:
            self._refits.start(self._seen, context, self._job)

    def _job(self) -> Callable[[], tuple[Fitted, int]]:
        learned, training, span = self._learned, self.training.snapshot(), self._span
        return lambda: (Fitted.of(*training, span), learned)

    def _take(self, result: tuple[Fitted, int] | None) -> None:
        if result:
            self.fitted, self._fitted_to = result

    def _measure(self) -> None:
        ratios, targets = self._scores.rows[:, 0], self._scores.rows[:, 1] > 0
        if self.fitted and min(targets.sum(), (~targets).sum()) >= auc.FEWEST:
            area, (low, high) = auc.auc_with_interval(ratios[targets], ratios[~targets])
            known = low > 0.5 and high - low < _NARROW
            settled = known and self.fitted.classifier.headroom < _LITTLE
            self._auc = {"auc": area, "auc_interval": (low, high), "auc_settled": settled}
