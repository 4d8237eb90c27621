"""The classifier in the stream: score each marker once its evidence is in, then learn it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import numpy as np

from stream_realign._acquisition.raw_epoch import RawEpoch
from stream_realign._acquisition.ring_buffer import SignalSegment
from stream_realign._classify import auc
from stream_realign._classify.fitted import Fitted
from stream_realign._classify.fitting import FEWEST
from stream_realign._classify.model import Span, with_lapses
from stream_realign._classify.signal import read_steps
from stream_realign._classify.training_set import TrainingSet
from stream_realign._core.schedule import Recurring, Submit, TrialContext
from stream_realign._core.state import State, as_array, from_array, nested, part
from stream_realign._errors import UserError
from stream_realign._signal.layout import Layout
from stream_realign._signal.resampling import LOBES
from stream_realign._signal.sliding import Sliding
from stream_realign.config import Align, Classify
from stream_realign.messages import Message, Quality, Score, Template

_CALIBRATION = 8  # markers of each class
_MEMORY = 3  # times `align.memory`: a filter needs more trials than a template for latencies
_SCORES = 20  # times `align.memory`: the scores that the AUC rests on
_GROWTH, _LONGEST = 1.25, 600  # the intervals at which the classifier is refitted, in markers
_UNLABELLED = 10  # unknown markers in a row, after which calibration seems to be over
_LITTLE, _NARROW = 0.01, 0.1  # of the AUC: what is left to gain, and its interval's width

_Key = tuple[float, int, str]  # a marker's time, trial and label


class ClassifyStage:
    """Refits are jobs, which take effect at a marker that is fixed in advance."""

    def __init__(
        self, settings: Classify, align: Align, layout: Layout, signal_rate: float, submit: Submit
    ) -> None:
        self.conditions = settings.target, settings.other
        self._align, self._span = align, Span.of(layout)
        self._signal_rate, self._submit = signal_rate, submit
        self._calibration = min(max(align.calibration or _CALIBRATION, FEWEST), align.memory)
        self._early: dict[_Key, Score] = {}  # markers whose epochs are not yet whole
        self._waiting: set[_Key] = set()  # those of them that have no score yet
        self.reset()

    def reset(self) -> None:
        """Forget what was learned."""
        self.fitted: Fitted | None = None
        self._training = TrainingSet(self._span, self._signal_rate, _MEMORY * self._align.memory)
        self._refits = Recurring(self._submit, 0, _GROWTH, _LONGEST)
        self._seen = self._unlabelled = 0  # markers; and the unknown ones since the last other
        self._learned = self._fitted_to = 0  # markers; and how many there were at the last fit
        self._peak = sum(next(iter(self._align.components.values())).window) / 2
        self._scores = Sliding(np.zeros((0, 2)))  # the ratio, and 1 for a target
        self._learned_scores = self._scores.rows
        self._auc: dict[str, Any] = {}

    def covers(self, raw: RawEpoch) -> bool:
        """Return whether a marker is to be scored."""
        return not raw.condition or raw.condition in self.conditions

    def score(self, raw: RawEpoch) -> Iterator[Score]:
        """Yield a marker's score once: from the first of its epochs that is long enough.

        An early score never overtakes that of the marker before it.
        """
        key = raw.time, raw.trial, raw.marker
        if raw.until is not None:
            if key not in self._early:
                self._waiting.add(key)
                if self._enough(raw.until) and key == min(self._waiting):
                    self._waiting.remove(key)
                    self._early[key] = self._score(raw)
                    yield self._early[key]
            return
        self._waiting.discard(key)
        self._forget_skipped(raw.time)
        if (score := self._early.pop(key, None)) is None:
            yield (score := self._score(raw))
        if raw.condition and score.log_likelihood_ratio is not None:
            target = raw.condition == self.conditions[0]
            row = np.array([score.log_likelihood_ratio, target])
            self._scores.append(row, _SCORES * self._align.memory)
            if target:
                self._measure()

    def learn(self, raw: RawEpoch, context: TrialContext) -> None:
        """Learn a marker whose class is known. Unknown ones only move the refits along."""
        self._seen += 1
        self._unlabelled = 0 if raw.condition else self._unlabelled + 1
        segment = self._segment(raw) if raw.condition else None
        if segment and raw.sample is not None and _has_signal(segment):
            self._training.append(
                segment, raw.time, raw.sample, raw.condition == self.conditions[0]
            )
            self._learned, self._learned_scores = self._learned + 1, self._scores.rows
        elif self._unlabelled == _UNLABELLED:
            self._refits.due = min(self._refits.due, self._seen)
        self._take(self._refits.collect(self._seen, context))
        self._start(context)

    def catch_up(self) -> None:
        """Fit to every marker that has been learned, now."""
        self._take(self._refits.finish())
        self._refits.due = min(self._refits.due, self._seen)
        self._start(TrialContext(0, 0.0, False))
        self._take(self._refits.finish())
        self._measure()

    def completed(self, message: Message) -> Message:
        """Add the AUC to a `quality`, and the classifier's filter to the targets' `template`.

        Also note where the latency model has the targets' peak.
        """
        if isinstance(message, Template) and message.condition == self.conditions[0]:
            self._peak = next(iter(message.anchors.values()), self._peak)
            if self.fitted and message.anchors:
                span, taps = self._span, self.fitted.matched_filter
                return msgspec.structs.replace(
                    message,
                    arrays=message.arrays | {"matched_filter": taps},
                    filter_start=(span.start + span.width - taps.shape[1]) / span.rate,
                    noise_rate=self.fitted.noise_rate * span.rate,
                )
        if isinstance(message, Quality) and message.condition in self.conditions:
            if message.condition == self.conditions[0]:
                self._peak = next(iter(message.peak.values()), self._peak)
            return msgspec.structs.replace(message, **self._auc)
        return message

    def state(self) -> State:
        plain = {"conditions": self.conditions, "peak": self._peak}
        plain |= {"counts": [self._seen, self._learned, self._fitted_to]}
        state = {"plain": as_array(plain), "scores": self._learned_scores}
        state |= self._training.state() | nested("refits", self._refits.state())
        return nested("classify", state | nested("fit", self.fitted.state() if self.fitted else {}))

    def restore(self, state: State, same_session: bool) -> None:
        """Take a saved classifier. The AUC of another session stands until this one has its own."""
        if not (state := part("classify", state)):
            self.reset()
            return
        plain = from_array(state["plain"])
        if (saved := tuple(plain["conditions"])) != self.conditions:
            raise UserError(
                "The model does not fit: its classifier tells {!r} from {!r}, and this config asks "
                "for {!r} from {!r}. Give `classify` the same `target` and `other`, "
                "or calibrate anew.".format(*saved, *self.conditions)
            )
        self.reset()
        self._peak, (self._seen, self._learned, self._fitted_to) = plain["peak"], plain["counts"]
        self._training.restore(state)
        self._refits.restore(part("refits", state))
        if fit := part("fit", state):
            self.fitted = Fitted.restored(fit, self._span)
        self._scores, self._learned_scores = Sliding(state["scores"]), state["scores"]
        self._measure()
        if not same_session:
            self._scores = Sliding(np.zeros((0, 2)))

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
            samples, present = self.fitted.cleaner(
                read_steps(segment, span.first, count, span.rate)
            )
            window = present[span.start - span.first :][: span.width]
            if 2 * np.count_nonzero(window) > len(window):
                ratios, shifts = self.fitted.classifier.score(samples[None], present)
                ratio, latency = (
                    float(with_lapses(ratios)[0]),
                    self._peak + float(shifts[0]) / span.rate,
                )
        return Score(
            marker=raw.marker,
            time=raw.time,
            condition=raw.condition or None,
            log_likelihood_ratio=ratio,
            latency=latency,
        )

    def _start(self, context: TrialContext) -> None:
        if self._fitted_to < self._learned and self._training.rarer >= self._calibration:
            self._refits.start(self._seen, context, self._job)

    def _job(self) -> Callable[[], tuple[Fitted, int]]:
        learned, training, span = self._learned, self._training.snapshot(), self._span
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


def _has_signal(segment: SignalSegment) -> bool:
    """Return whether some channel is finite and changes, halfway from the marker to the end."""
    rows = segment.between(segment.end / 2, segment.end).rows[::4]
    return bool((np.isfinite(rows).all(axis=0) & (rows != rows[0]).any(axis=0)).any())
