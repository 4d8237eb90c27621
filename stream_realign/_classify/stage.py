"""The classifier in the stream: score each marker once its evidence is in, then learn it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import Jobs, Recurring, Schedule, TrialContext
from stream_realign._base.stage import Scored, Stage, Summary, score_of
from stream_realign._base.state import Calibration, Evidence, State, load, save
from stream_realign._classify import auc, mixture
from stream_realign._classify.auc import Area
from stream_realign._classify.fitting import FEWEST, Fitted
from stream_realign._classify.model import Classifier, Span, with_lapses
from stream_realign._classify.noise import Seen, TodaysNoise
from stream_realign._classify.prior import ClassifierPrior, ClassifierPriors, Session
from stream_realign._classify.signal import read_steps, without_drift
from stream_realign._classify.training_set import TrainingSet
from stream_realign._signal.artefacts import missing_channels, usual_steps
from stream_realign._signal.layout import Layout
from stream_realign._signal.resampling import LOBES
from stream_realign._signal.segment import SignalSegment
from stream_realign.config import Align, Classify
from stream_realign.messages import Message, Score

_CALIBRATION = 8  # markers of each class
_MEMORY = 3  # times `align.memory`: a filter needs more trials than a template for latencies
_SCORES = 20  # times `align.memory`: the scores that the AUC rests on
_UNLABELLED = 10  # unknown markers in a row, after which calibration seems to be over
_MOST_PRIORS = 3  # classifiers that are passed on
_FITTING = 0.5  # of the AUC above chance: the least that a loaded classifier which fits reaches
_LITTLE = 0.01  # of the AUC: what is left to gain once it has settled
_NARROW = 0.1  # and the width of its interval then

_Key = tuple[float, int, str]  # a marker's time, trial and label


class _Prepared(NamedTuple):
    score: Score
    prior_ratio: float = 0.0  # the priors' part in it, before its weight
    seen: tuple[Seen, ...] = ()  # by each prior


class ClassifyStage(Stage[_Prepared]):
    """Refits are jobs, which take effect at a marker that is fixed in advance.

    It weighs samples, so it scores and learns trials that are rejected for an artefact too. A
    loaded classifier is a prior: its ratio is added, at the weight that today's markers give it.
    """

    fitted: Calibration[Fitted | None]
    training: Calibration[TrainingSet]
    _priors: Calibration[list[ClassifierPrior]]
    _prior_ratios: Calibration[Sliding]  # for the markers in `training`
    _prior_area: Calibration[Area | None]  # of the scores in the priors' own session
    _prior_is_unsuited: Evidence[bool]
    _area: Calibration[Area | None]  # of this session's
    _refits: Calibration[Recurring]
    _seen: Calibration[int]  # markers
    _learned: Calibration[int]  # those of them that had a class and a signal
    _fitted_to: Calibration[int]  # how many of those there were at the last fit
    _peak: Calibration[float | None]  # the targets' mean latency
    _scores: Evidence[Sliding]  # the published ratio, 1 for a target, and the priors' ratio
    _saved_noise: Evidence[dict[int, State]]  # of `_noise`, as `before_saving` left it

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
        self._align = align
        self._span = Span.of(layout)
        self._channels = channels
        self._signal_rate = signal_rate
        self._jobs = jobs
        self._frozen = False
        self._calibration = min(max(align.calibration or _CALIBRATION, FEWEST), align.memory)
        self._early: dict[_Key, _Prepared] = {}  # markers whose epochs are not yet whole
        self._waiting: set[_Key] = set()  # those of them that have no score yet
        self.clear()

    def clear(self) -> None:
        self.fitted = None
        self.training = TrainingSet(self._span, self._signal_rate, _MEMORY * self._align.memory)
        self._priors = []
        self._prior_ratios = Sliding(np.zeros(0))
        self._prior_area = None
        self._area = None
        self._refits = Recurring(self._jobs, "a fit of the classifier", 0, Schedule(0.25, 600))
        self._seen = 0
        self._learned = 0
        self._fitted_to = 0
        self._peak = None
        self._scores = Sliding(np.zeros((0, 3)))
        self._noise: list[TodaysNoise] = []  # for each prior
        self._saved_noise = {}
        self._unlabelled = 0  # unknown markers since the last other
        self._prior_is_unsuited = False
        self._prior_does_not_fit = False

    def before_saving(self) -> None:
        self._saved_noise = dict(enumerate(map(save, self._noise)))

    def after_loading(self, same_session: bool) -> None:
        if same_session:
            self._noise = [TodaysNoise(each.fitted) for each in self._priors]
            for place, saved in self._saved_noise.items():
                load(self._noise[place], saved, True)
            self._measure()
        elif self.fitted or self._priors:
            peak = self._peak
            self.start_from(self.as_prior(own=False))
            self._peak = peak
        else:
            self._area = None

    def as_prior(self, own: bool) -> State:
        """Pass on the classifiers that count for most. A pool reads `session` instead."""
        found = [replace(each, weight=self._prior_weight * each.weight) for each in self._priors]
        if self.fitted:
            found.append(ClassifierPrior.of(self.fitted, self._channels, self._usual_peak))
        older = sorted(found[:-1], key=lambda each: each.weight)
        kept = older[1 - _MOST_PRIORS :] + found[-1:]

        priors = ClassifierPriors()
        priors.conditions = list(self.conditions)
        priors.classifiers = [each for each in kept if each.weight > 0]
        priors.area = self._area if self.fitted else self._prior_area
        return save(priors)

    def start_from(self, prior: State) -> None:
        priors = ClassifierPriors()
        load(priors, prior, True)
        if tuple(priors.conditions) != self.conditions:
            return
        self.clear()
        self._priors = [c for c in priors.classifiers if c.suits(self._channels, self._span)]
        self._prior_area = priors.area
        self._prior_is_unsuited = bool(priors.classifiers and not self._priors)
        self._noise = [TodaysNoise(each.fitted) for each in self._priors]

    @property
    def session(self) -> Session | None:
        """This session's labelled signal, if it has both classes."""
        if not self.training.rarer:
            return None
        return Session(*self.training.snapshot(), self._channels, self._span, self._usual_peak)

    def warnings(self) -> list[str]:
        warnings = []
        if self._frozen and not self._classifiers:
            warnings.append(
                "learning is frozen before the classifier is calibrated: no score has a ratio"
            )
        if self._prior_does_not_fit:
            warnings.append(
                "the loaded classifier does not fit: it hardly tells today's targets from the "
                "others"
            )
        if self._prior_is_unsuited:
            warnings.append(
                "the loaded classifier has another window or other channels, and is not used"
            )
        return warnings

    def covers(self, raw: RawEpoch) -> bool:
        return not raw.condition or raw.condition in self.conditions

    def would_preview(self, raw: RawEpoch, until: float) -> bool:
        key = raw.time, raw.trial, raw.marker
        if key in self._early:
            return False
        self._waiting.add(key)  # so that no later marker is scored before it
        return self._enough(until + 1 / self._span.rate)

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
        key = raw.time, raw.trial, raw.marker
        self._waiting.discard(key)
        self._forget_skipped(raw.time)
        if key in self._early:
            return Scored(self._early.pop(key))
        prepared = self._score(raw)
        return Scored(prepared, before=[prepared.score])

    def unscored(self, raw: RawEpoch, reason: str) -> Scored[_Prepared]:
        return Scored(before=[score_of(raw)])

    def learn(self, raw: RawEpoch, prepared: _Prepared, context: TrialContext) -> None:
        """Learn a marker whose class is known. Unknown ones only move the refits along."""
        is_target = raw.condition == self.conditions[0]
        self._add_evidence(raw, prepared, is_target)
        if context.frozen:
            return

        self._seen += 1
        self._unlabelled = 0 if raw.condition else self._unlabelled + 1
        segment = self._segment(raw)
        if raw.condition and raw.sample is not None and segment:
            late = segment.between(segment.end / 2, segment.end).rows[::4]
            if not missing_channels(late).all():
                self.training.append(segment, raw.time, raw.sample, is_target)
                self._prior_ratios.append(np.array(prepared.prior_ratio), self.training.count)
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
            summary.quality |= self._auc_fields(summary.known_recording)
        anchors = summary.template.get("anchors")
        if summary.condition != self.conditions[0] or not anchors:
            return
        self._peak = summary.peak or next(iter(anchors.values()))
        if fitted := self._leading():
            span = self._span
            taps = fitted.matched_filter
            summary.arrays["matched_filter"] = taps
            summary.arrays.pop("early_filter", None)
            summary.template |= {
                "filter_start": (span.start + span.width - taps.shape[1]) / span.rate,
                "noise_rate": fitted.noise_rate * span.rate,
                "rest": 0.0,
                "early_start": None,
                "roughness": (fitted.roughness, fitted.roughness) if fitted.roughness else None,
            }

    def conclude(self, frozen: bool) -> list[str]:
        before = self._fitted_to, self._area
        self._catch_up()
        return list(self.conditions) if before != (self._fitted_to, self._area) else []

    def reset(self, conditions: list[str], everything: bool) -> list[Message]:
        if set(conditions) & set(self.conditions):
            self.clear()
        return []

    @property
    def _prior_weight(self) -> float:
        return self.fitted.classifier.prior_weight if self.fitted else 1.0

    @property
    def _usual_peak(self) -> float:
        return self._peak or sum(next(iter(self._align.components.values())).window) / 2

    @property
    def _classifiers(self) -> list[Classifier]:
        own = [self.fitted.classifier] if self.fitted else []
        return [prior.fitted.classifier for prior in self._priors] + own

    def _add_evidence(self, raw: RawEpoch, prepared: _Prepared, is_target: bool) -> None:
        """Note today's gains, noise and scores, whatever is frozen."""
        for noise, seen in zip(self._noise, prepared.seen, strict=False):
            noise.add(seen, raw.time)
        ratio = prepared.score.log_likelihood_ratio
        if raw.condition and ratio is not None:
            row = np.array([ratio, is_target, prepared.prior_ratio])
            self._scores.append(row, _SCORES * self._align.memory)
            if is_target:
                self._measure()

    def _catch_up(self) -> None:
        """Fit to every marker that has been learned, now."""
        self._take(self._refits.finish())
        self._refits.due = min(self._refits.due, self._seen)
        self._start(TrialContext())
        self._take(self._refits.finish())
        self._measure()

    def _leading(self) -> Fitted | None:
        """Return the classifier that counts for most, if its filter suits this signal as it is."""
        if not self._priors:
            return self.fitted
        latest = self._priors[-1]
        own_weight = float(self.fitted.classifier.mixture[:2].sum()) if self.fitted else 0.0
        counts_for_most = self._prior_weight * latest.weight > own_weight
        same = latest.channels == self._channels and latest.fitted.classifier.span == self._span
        noise = self._noise[-1]
        if counts_for_most and same and not noise.differs:
            return latest.as_it_is(noise.usual_sizes()) or self.fitted
        return self.fitted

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
        classifiers = self._classifiers
        return bool(classifiers) and all(
            math.floor(until * each.span.rate) - LOBES + 1 - each.span.first >= each.needed
            for each in classifiers
        )

    def _score(self, raw: RawEpoch) -> _Prepared:
        """Add up the ratios of the classifiers. The latency is that of the leading one."""
        segment = self._segment(raw)
        if not (segment and self._classifiers):
            return _Prepared(score_of(raw))

        read = _steps_for(self._classifiers, segment)
        prior_ratio = 0.0
        seen = []
        latencies = []  # each with its classifier's weight
        for prior, noise, steps in zip(self._priors, self._noise, read, strict=False):
            steps = prior.on_its_channels(without_drift(steps), self._channels)
            sizes = usual_steps(steps)
            steps = prior.at_its_gain(steps, self._channels, noise.usual_sizes(sizes))
            epoch, present = prior.fitted.cleaner(steps)
            seen.append(Seen(sizes, epoch, present))
            if found := _ratio_and_shift(noise.classifier, epoch, present):
                prior_ratio += prior.weight * found[0]
                latencies.append((self._prior_weight * prior.weight, prior.peak + found[1]))

        ratio = self._prior_weight * prior_ratio
        if self.fitted:
            epoch, present = self.fitted.cleaner(read[-1])
            if found := _ratio_and_shift(self.fitted.classifier, epoch, present):
                ratio += found[0]
                latencies.append((math.inf, self._usual_peak + found[1]))
        if not latencies:
            return _Prepared(score_of(raw))
        score = score_of(raw, float(with_lapses(np.array(ratio))), max(latencies)[1])
        return _Prepared(score, prior_ratio, tuple(seen))

    def _start(self, context: TrialContext) -> None:
        if self._fitted_to < self._learned and self.training.rarer >= self._calibration:
            self._refits.start(self._seen, context, self._job)

    def _job(self) -> Callable[[], tuple[Fitted, int]]:
        learned = self._learned
        training = self.training.snapshot()
        span = self._span
        prior = None
        if self._priors:
            pooled = all(each.pooled for each in self._priors)
            trust = mixture.POOL if pooled else mixture.ONE_SESSION
            prior = mixture.PriorRatios(self._prior_ratios.rows, trust)
        return lambda: (Fitted.of(*training, span, prior), learned)

    def _take(self, result: tuple[Fitted, int] | None) -> None:
        if result:
            self.fitted, self._fitted_to = result

    def _measure(self) -> None:
        ratios, classes, prior_ratios = self._scores.rows.T
        targets = classes > 0
        if not self._classifiers or min(targets.sum(), (~targets).sum()) < auc.FEWEST:
            return
        self._area = auc.auc_with_interval(ratios[targets], ratios[~targets])
        if self._priors:
            _, at_best = auc.auc_with_interval(
                prior_ratios[targets], prior_ratios[~targets]
            ).interval
            self._prior_does_not_fit = at_best - 0.5 < _FITTING * (max(self._area.auc, 0.75) - 0.5)

    def _auc_fields(self, known_recording: bool) -> dict[str, Any]:
        """A classifier flatters its own trials. Their AUC is the one from when they were new."""
        area = self._prior_area if known_recording and self._priors else self._area
        if not area:
            return {}
        low, high = area.interval
        known = low > 0.5 and high - low < _NARROW
        settled = known and bool(self.fitted and self.fitted.classifier.headroom < _LITTLE)
        return {"auc": area.auc, "auc_interval": area.interval, "auc_settled": settled}


def _steps_for(classifiers: list[Classifier], segment: SignalSegment) -> list[Array]:
    """Return the differences that each classifier needs. Those of one span are read once."""
    by_span = {}
    for each in sorted(classifiers, key=lambda each: -each.needed):
        if each.span not in by_span:
            by_span[each.span] = read_steps(segment, each.span.first, each.needed, each.span.rate)
    return [by_span[each.span][: each.needed] for each in classifiers]


def _ratio_and_shift(
    classifier: Classifier, epoch: Array, present: Array
) -> tuple[float, float] | None:
    """Return the ratio, and the shift in seconds, unless most of the window is missing."""
    span = classifier.span
    window = present[span.start - span.first :][: span.width]
    if 2 * np.count_nonzero(window) <= len(window):
        return None
    ratios, shifts = classifier.score(epoch[None], present)
    return float(ratios[0]), float(shifts[0]) / span.rate
