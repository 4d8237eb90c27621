"""The classifier in the stream: score each marker once its evidence is in, then learn it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stream_realign._acquisition.epoch import RawEpoch
from stream_realign._acquisition.ring_buffer import SignalSegment
from stream_realign._arrays import Array, Sliding, lower_median
from stream_realign._classify import auc
from stream_realign._classify.earlier import EarlierClassifier, Lent, Session
from stream_realign._classify.fitting import FEWEST, Fitted
from stream_realign._classify.model import Span, with_lapses
from stream_realign._classify.signal import read_steps, without_drift
from stream_realign._classify.training_set import TrainingSet
from stream_realign._core.schedule import Jobs, Recurring, Schedule, TrialContext
from stream_realign._core.stage import Scored, Stage, Summary, score_of
from stream_realign._core.state import Calibration, Evidence, State, load, save
from stream_realign._signal.artefacts import missing_channels, usual_steps
from stream_realign._signal.layout import Layout
from stream_realign._signal.resampling import LOBES
from stream_realign.config import Align, Classify
from stream_realign.messages import Message, Score

_CALIBRATION = 8  # markers of each class
_MEMORY = 3  # times `align.memory`: a filter needs more trials than a template for latencies
_SCORES = 20  # times `align.memory`: the scores that the AUC rests on
_UNLABELLED = 10  # unknown markers in a row, after which calibration seems to be over
_MOST_EARLIER = 3  # classifiers that are passed on
_SIZES = 100  # epochs from which the channels' gains are measured
_FITTING = 0.5  # of the AUC above chance: the least that a loaded classifier which fits reaches
_LITTLE, _NARROW = 0.01, 0.1  # of the AUC: what is left to gain, and its interval's width

_Key = tuple[float, int, str]  # a marker's time, trial and label


class _Prepared(NamedTuple):
    score: Score
    earlier: float = 0.0  # the earlier classifiers' part in it, before its weight
    sizes: Array | None = None  # the channels' usual differences in this epoch


class ClassifyStage(Stage[_Prepared]):
    """Refits are jobs, which take effect at a marker that is fixed in advance.

    It weighs samples, so it scores and learns trials that are rejected for an artefact too. A
    loaded classifier is a prior: its ratio is added, at the weight that today's markers give it.
    """

    fitted: Calibration[Fitted | None]
    training: Calibration[TrainingSet]
    _earlier: Calibration[list[EarlierClassifier]]
    _earlier_ratios: Calibration[Sliding]  # for the markers in `training`
    _sizes: Evidence[Sliding]  # of the latest epochs
    _refits: Calibration[Recurring]
    _seen: Calibration[int]  # markers
    _learned: Calibration[int]  # those of them that had a class and a signal
    _fitted_to: Calibration[int]  # how many of those there were at the last fit
    _peak: Calibration[float | None]  # the targets' mean latency
    _scores: Evidence[Sliding]  # the published ratio, 1 for a target, and the earlier ones' ratio

    def __init__(
        self,
        settings: Classify,
        align: Align,
        layout: Layout,
        channels: list[str],
        signal_rate: float,
        jobs: Jobs,
    ) -> None:
        self.conditions = settings.target, settings.other
        self._align, self._span, self._channels = align, Span.of(layout), channels
        self._signal_rate, self._jobs, self._frozen = signal_rate, jobs, False
        self._calibration = min(max(align.calibration or _CALIBRATION, FEWEST), align.memory)
        self._early: dict[_Key, _Prepared] = {}  # markers whose epochs are not yet whole
        self._waiting: set[_Key] = set()  # those of them that have no score yet
        self.clear()

    def clear(self) -> None:
        self.fitted = self._peak = None
        self.training = TrainingSet(self._span, self._signal_rate, _MEMORY * self._align.memory)
        self._refits = Recurring(self._jobs, "a fit of the classifier", 0, Schedule(0.25, 600))
        self._seen = self._learned = self._fitted_to = 0
        self._unlabelled = 0  # unknown markers since the last other
        self._scores = Sliding(np.zeros((0, 3)))
        self._auc: dict[str, Any] = {}
        self._earlier, self._earlier_ratios, self._unsuited = [], Sliding(np.zeros(0)), False
        self._sizes, self._mismatched = Sliding(np.zeros((0, len(self._channels)), "f")), False

    def after_loading(self, same_session: bool) -> None:
        if not same_session and (self.fitted or self._earlier):
            lent, peak = self.lend(own=False), self._peak
            self.clear()
            self.borrow(lent)
            self._peak = peak
        self._measure()

    def lend(self, own: bool) -> State:
        """Pass on the classifiers that count for most. A pool reads `session` instead."""
        lent, share = Lent(), self._share
        lent.conditions = list(self.conditions)
        found = [replace(each, weight=share * each.weight) for each in self._earlier]
        if self.fitted:
            found.append(EarlierClassifier.of(self.fitted, self._channels, self._usual_peak))
        kept = sorted(found[:-1], key=lambda each: each.weight)[1 - _MOST_EARLIER :] + found[-1:]
        lent.classifiers = [each for each in kept if each.weight > 0]
        return save(lent)

    def borrow(self, lent: State) -> None:
        load(taken := Lent(), lent, True)
        if tuple(taken.conditions) == self.conditions:
            usable = [each for each in taken.classifiers if each.suits(self._channels, self._span)]
            self._earlier, self._unsuited = usable, bool(taken.classifiers and not usable)

    @property
    def session(self) -> Session | None:
        """This session's labelled signal, if it has both classes."""
        about = self._channels, self._span, self._usual_peak
        return Session(*self.training.snapshot(), *about) if self.training.rarer else None

    @property
    def _share(self) -> float:
        """The weight of the earlier classifiers' ratio."""
        return self.fitted.classifier.earlier if self.fitted else 1.0

    @property
    def _usual_peak(self) -> float:
        return self._peak or sum(next(iter(self._align.components.values())).window) / 2

    @property
    def _classifiers(self) -> list[Fitted]:
        return [each.fitted for each in self._earlier] + ([self.fitted] if self.fitted else [])

    def warnings(self) -> list[str]:
        note = "learning is frozen before the classifier is calibrated: no score has a ratio"
        unfit = (
            "the loaded classifier does not fit: it hardly tells today's targets from the others"
        )
        unused = "the loaded classifier has another window or other channels, and is not used"
        return [
            note * (self._frozen and not self._classifiers),
            unfit * self._mismatched,
            unused * self._unsuited,
        ]

    def covers(self, raw: RawEpoch) -> bool:
        return not raw.condition or raw.condition in self.conditions

    def preview(self, raw: RawEpoch) -> Scored[_Prepared]:
        """Score a marker from the first epoch that is long enough, but not before the last one."""
        key = raw.time, raw.trial, raw.marker
        if key in self._early or raw.until is None:
            return Scored()
        self._waiting.add(key)
        if not (self._enough(raw.until) and key == min(self._waiting)):
            return Scored()
        self._early[key] = self._score(raw)
        self._waiting.remove(key)
        return Scored(before=[self._early[key].score])

    def estimate(self, raw: RawEpoch) -> Scored[_Prepared]:
        self._waiting.discard(key := (raw.time, raw.trial, raw.marker))
        self._forget_skipped(raw.time)
        if key in self._early:
            return Scored(self._early.pop(key))
        return Scored(prepared := self._score(raw), before=[prepared.score])

    def unscored(self, raw: RawEpoch, reason: str) -> Scored[_Prepared]:
        return Scored(before=[score_of(raw)])

    def learn(self, raw: RawEpoch, prepared: _Prepared, context: TrialContext) -> None:
        """Learn a marker whose class is known. Unknown ones only move the refits along."""
        target = raw.condition == self.conditions[0]
        if prepared.sizes is not None:
            self._sizes.append(prepared.sizes, _SIZES)
        if raw.condition and (ratio := prepared.score.log_likelihood_ratio) is not None:
            row = np.array([ratio, target, prepared.earlier][: self._scores.rows.shape[1]])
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
                self._earlier_ratios.append(np.array(prepared.earlier), self.training.count)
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
            if fitted := self._leading():
                span, taps = self._span, fitted.matched_filter
                summary.arrays["matched_filter"] = taps
                first = span.start + span.width - taps.shape[1]
                summary.template["filter_start"] = first / span.rate
                summary.template["noise_rate"] = fitted.noise_rate * span.rate
                summary.template["roughness"] = (
                    (fitted.roughness,) * 2 if fitted.roughness else None
                )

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

    def _leading(self) -> Fitted | None:
        """Return the classifier that counts for most, if its filter suits this signal as it is."""
        own = float(self.fitted.classifier.mixture[:2].sum()) if self.fitted else 0.0
        for each in self._earlier[-1:]:
            same = each.channels == self._channels and each.fitted.classifier.span == self._span
            if same and each.as_it_is(self._gains()) and self._share * each.weight > own:
                return each.fitted
        return self.fitted

    def _gains(self, latest: Array | None = None) -> Array:
        """Return the channels' usual differences; 0 for those that are not known."""
        rows = self._sizes.rows if latest is None else np.vstack([self._sizes.rows, latest])
        return np.nan_to_num(lower_median(rows)) if len(rows) else np.zeros(rows.shape[1], "f")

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
        spans = [(each.classifier.span, each.classifier.needed) for each in self._classifiers]
        ends = [math.floor(until * s.rate) - LOBES + 1 - s.first >= needed for s, needed in spans]
        return bool(ends) and all(ends)

    def _score(self, raw: RawEpoch) -> _Prepared:
        """Add up the ratios of the classifiers. The latency is that of the leading one."""
        if not (self._classifiers and (segment := self._segment(raw))):
            return _Prepared(score_of(raw))
        earlier, sizes, latencies = 0.0, None, []
        for each in self._earlier:
            steps = without_drift(_steps(segment, each.fitted))
            if sizes is None:
                gains = self._gains(sizes := usual_steps(steps))
            if found := _ratio_and_shift(each.fitted, each.adapted(steps, self._channels, gains)):
                earlier += each.weight * found[0]
                latencies.append((self._share * each.weight, each.peak + found[1]))
        ratio = self._share * earlier
        if self.fitted and (found := _ratio_and_shift(self.fitted, _steps(segment, self.fitted))):
            ratio += found[0]
            latencies.append((math.inf, self._usual_peak + found[1]))
        if not latencies:
            return _Prepared(score_of(raw))
        score = score_of(raw, float(with_lapses(np.array(ratio))), max(latencies)[1])
        return _Prepared(score, earlier, sizes)

    def _start(self, context: TrialContext) -> None:
        if self._fitted_to < self._learned and self.training.rarer >= self._calibration:
            self._refits.start(self._seen, context, self._job)

    def _job(self) -> Callable[[], tuple[Fitted, int]]:
        learned, training, span = self._learned, self.training.snapshot(), self._span
        earlier = self._earlier_ratios.rows if self._earlier else None
        return lambda: (Fitted.of(*training, span, earlier), learned)

    def _take(self, result: tuple[Fitted, int] | None) -> None:
        if result:
            self.fitted, self._fitted_to = result

    def _measure(self) -> None:
        ratios, targets = self._scores.rows[:, 0], self._scores.rows[:, 1] > 0
        if self._classifiers and min(targets.sum(), (~targets).sum()) >= auc.FEWEST:
            area, (low, high) = auc.auc_with_interval(ratios[targets], ratios[~targets])
            known = low > 0.5 and high - low < _NARROW
            settled = known and bool(self.fitted and self.fitted.classifier.headroom < _LITTLE)
            self._auc = {"auc": area, "auc_interval": (low, high), "auc_settled": settled}
            if self._earlier and self._scores.rows.shape[1] > 2:
                earlier = self._scores.rows[:, 2]
                best = auc.auc_with_interval(earlier[targets], earlier[~targets])[1][1]
                self._mismatched = best - 0.5 < _FITTING * (max(area, 0.75) - 0.5)


def _steps(segment: SignalSegment, fitted: Fitted) -> Array:
    span = fitted.classifier.span
    return read_steps(segment, span.first, fitted.classifier.needed, span.rate)


def _ratio_and_shift(fitted: Fitted, steps: Array) -> tuple[float, float] | None:
    """Return the ratio, and the shift in seconds, unless most of the window is missing."""
    span, (samples, present) = fitted.classifier.span, fitted.cleaner(steps)
    window = present[span.start - span.first :][: span.width]
    if 2 * np.count_nonzero(window) <= len(window):
        return None
    ratios, shifts = fitted.classifier.score(samples[None], present)
    return float(ratios[0]), float(shifts[0]) / span.rate
