"""The conditions that share a latency model: their calibration, and this session's evidence."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.schedule import TrialContext
from stream_realign._core.stage import Summary
from stream_realign._core.state import Calibration, Carried, Evidence, Stateful
from stream_realign._detection.forecast import Timed, forecast
from stream_realign._latency.borrowed import Borrowed
from stream_realign._latency.evidence import SessionEvidence
from stream_realign._latency.expected import Expected, merged
from stream_realign._latency.kept import KeptEpoch, Series
from stream_realign._latency.model import LatencyModel
from stream_realign._latency.templates import Waveforms
from stream_realign._latency.verdict import FIRST_VERDICT
from stream_realign._signal.artefacts import relative_gain, step_sizes
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.waveforms import tav
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Estimates

_A_RESPONSE = 0.8  # SDs of the noise
_SAME_GAIN = 3.0  # the factor within which one epoch's noise may differ from an earlier day's
_GAIN_TRIALS = 5  # by which the gain is judged


class Group(Stateful):
    """One condition, or those that contrasts connect."""

    models: Calibration[Carried[LatencyModel]]
    evidence: Evidence[SessionEvidence]
    # Until the calibration is ready, one of these two scores: a loaded model that suits this signal
    # as it is, or else the waveform that was borrowed from one.
    _loaded: Calibration[LatencyModel]
    _borrowed: Calibration[Borrowed]
    _carried: Calibration[int]  # how many trials the calibration had learned when it was loaded
    _gains: Evidence[list[float]]  # of the first epochs, over that of the loaded model

    def __init__(self, make: Callable[..., Any]) -> None:
        """`make` returns an empty model of the class that it is given."""
        self._make, self.models = make, Carried(partial(make, LatencyModel))
        self._loaded, self._borrowed = make(LatencyModel), make(Borrowed)
        self.names, self.evidence = self.models.session.names, SessionEvidence(self.models.session)
        self._carried, self._gains = 0, []
        self.outdated = False  # the calibration fails on trials that can be realigned

    def after_loading(self, same_session: bool) -> None:
        """`bayes` takes a loaded calibration as a prior. Other methods add today's trials to it."""
        self.evidence.begin_tests(self.models.session)
        self.evidence.began = self.evidence.began or int(self.evidence.numbers.rows[:1].sum())
        calibration = self.models.calibration
        self._carried = self._carried if same_session else calibration.buffer.learned
        if not same_session and calibration.ready and isinstance(calibration.estimator, Bayes):
            expected = self.lend()
            self._loaded, self.models.calibration = calibration, self._make(LatencyModel)
            self.models.calibration.expected = merged(list(expected.values()))
        if not same_session:  # the noise and the gain that it has learned are another day's
            prior, self._borrowed = self._borrowed.expected, self._make(Borrowed)
            self._borrowed.expected = None if self._loaded.ready else prior

    @property
    def scorer(self) -> LatencyModel:
        """The model whose estimates and template are published."""
        own, earlier = self.models.calibration, self._borrowed if self.borrows else self._loaded
        return own if own.ready or not earlier.ready else earlier

    @property
    def borrows(self) -> bool:
        """Whether the first trials are scored by a borrowed waveform."""
        return bool(self._borrowed.expected) and not self.models.calibration.ready

    @property
    def model_weight(self) -> float:
        """The share of the published template that is a loaded calibration's."""
        model = self.scorer
        if model is self._loaded or not model.ready or model.expected:
            return 1.0 if model is self._loaded else model.weight
        earlier = min(self._carried - model.trials.first, len(model.trials.epochs))
        return float(model.trials._recency[: max(earlier, 0)].sum() / model.trials._recency.sum())

    @property
    def mismatched(self) -> bool:
        """Whether today's response is surely not the one that the prior expected."""
        model, tests = self.scorer, self.evidence.tests
        if not (model is self.models.calibration and model.ready and model.earlier):
            return False
        guides = [component.guide for component in model.reference.bayes.components]
        expects = any(guide and guide.size > _A_RESPONSE for guide in guides)
        responds = tests.verdicts(0, ended=False)["response"] == "present"
        return (
            expects and responds and model.buffer.learned >= FIRST_VERDICT and not model.fits_prior
        )

    def lend(self, own: bool = False) -> dict[str, Expected]:
        """Return what the calibration expects of each condition, or the session's `own` trials."""
        model = self.models.session if own else self.scorer
        if not (own or model.ready) and model.expected:
            return dict.fromkeys(self.names, model.expected)
        found = {name: model.templates.of(number) for number, name in enumerate(self.names)}
        return {name: model.expect(waveforms) for name, waveforms in found.items() if waveforms}

    def borrow(self, lent: dict[str, Expected]) -> None:
        """Begin anew, with what another calibration expects as the prior."""
        if expected := [lent[name] for name in self.names if name in lent]:
            self.models.apart = True
            self.models.calibration.expected = self._borrowed.expected = merged(expected)

    @property
    def gain(self) -> float:
        """The signal's gain over the loaded model's, or 1 if they are alike.

        An artefact makes an epoch larger, so of two the smaller counts.
        """
        return sorted(self._gains)[(len(self._gains) - 1) // 2] if self._gains else 1.0

    def check_gain(self, epoch: Array) -> None:
        """Only borrow a loaded model's waveform if the session's first epochs have another gain."""
        own = self.models.calibration
        if self._loaded.ready and not own.ready and len(self._gains) < _GAIN_TRIALS:
            then, now = step_sizes(self._loaded.buffer.epochs), step_sizes(epoch[None])
            self._gains = [*self._gains, relative_gain(now, then, _SAME_GAIN)]
            if (self.gain != 1) != self.borrows:
                self._borrowed = self._make(Borrowed)
                self._borrowed.expected = own.expected if self.gain != 1 else None

    def learn_noise(self, epoch: Array, before: Array, condition: int) -> None:
        self._borrowed.see(epoch, before, condition)

    def learn(
        self,
        context: TrialContext,
        condition: int,
        epoch: Array,
        before: Array,
        approach: Array,
        scored: Estimates | None,
    ) -> None:
        """Learn a trial that the calibration has `scored`."""
        learners, scorer = self.models.learners(context.frozen), self.scorer
        session = self.models.session
        self.evidence.retire(session)
        published = (
            scorer.origin.latencies(scored.shifts[0]) * scorer.layout.rate if scored else None
        )
        for model in learners:
            own = scored if model is scorer else model.estimate(epoch, condition)
            model.learn(context, condition, epoch, before, own, scorer if scorer.ready else None)
            model.buffer.note_approach(approach)
        self.evidence.add(session, context, published)
        if self.borrows:
            self.learn_noise(epoch, before, condition)
        if session.templates.shifted and not context.frozen:
            self.models.calibration.templates.note_verdict(True)

    def unfreeze(self) -> None:
        """Give up a calibration that was frozen before it had ended, if the session's has."""
        if self.models.session.ready and not self.scorer.ready:
            self.models.rejoin()

    def conclude(self, frozen: bool) -> None:
        """Bring the averages and the running results up to the last trial."""
        for model in self.models.learners(frozen and self.models.apart):
            model.templates.renew()
        self.evidence.conclude()

    def hold_anchors(self) -> None:
        origin = self.scorer.origin
        origin.settled = [True] * len(origin.anchors)

    @property
    def series(self) -> Series:
        model = self.scorer if self.scorer.ready else self.models.session
        return Series(tuple(self.names), tuple(model.channels), model.layout, self.evidence.began)

    def held_epochs(self) -> Iterator[KeptEpoch]:
        """Yield the session's trials that are in the buffer. They lack the layout's lead."""
        model, numbers, series = self.models.session, self.evidence.numbers.rows, self.series
        if count := min(len(numbers), len(model.buffer.epochs)):
            lead, noise = series.layout.lead, model.buffer.noise_before()
            for row in range(-count, 0):
                samples = np.pad(model.buffer.epochs[row], ((lead, 0), (0, 0)), "edge")
                condition = self.names[model.trials._conditions[row]]
                yield KeptEpoch(int(numbers[row]), condition, series, lead, samples, noise[row])

    def describe(self, summary: Summary) -> None:
        """Add the calibration's template, and the session's averages, `quality` and contrasts."""
        calibration, session = self.scorer, self.models.session
        number = self.names.index(summary.condition)
        own = session.templates.of(number)
        source = calibration if calibration.templates.of(number) else session
        if not (waveforms := source.templates.of(number)):
            return
        self._add_template(summary, source, number, waveforms)
        self._add_averages(summary, source, number, own or waveforms)
        if self.models.apart:
            realigned = own.realigned if own else 0 * waveforms.realigned
            summary.arrays["session_realigned"] = realigned.mT
            summary.template["nave"]["session_realigned"] = own.worth if own else 0
        summary.quality |= self._quality(number, own)
        if session.ready and len(self.names) > 1:
            summary.messages += self.evidence.take_contrasts(session)
        summary.peak = next(iter(summary.quality.get("peak", {}).values()), None)
        if self.models.apart and calibration.ready:
            shifts = calibration.estimator.fitted.shifts.mean(axis=0)
            summary.peak = float(calibration.origin.latencies(shifts)[0])

    def forecast(self, condition: str, frozen: bool) -> Array | None:
        """Return how well a detector finds this session's trials: see `forecast`."""
        session, scorer, number = self.models.session, self.scorer, self.names.index(condition)
        if not (
            session.ready and session.whitener and session.layout.extent == scorer.layout.extent
        ):
            return None
        waveforms = scorer.templates.of(number) if frozen and self.models.apart else None
        fixed = (
            scorer.templates.filter_for(number, waveforms) if waveforms and scorer.ready else None
        )
        bayes = session.reference.bayes
        weights = bayes.cleanness() * (session.trials._conditions == number)
        trials = Timed(session.templates.signal(number), bayes.components[0].mass, weights)
        return forecast(trials, session.whitener, session.layout, fixed)

    def _add_template(
        self, summary: Summary, model: LatencyModel, number: int, waveforms: Waveforms
    ) -> None:
        layout, times = model.layout, model.layout.times
        windows = {s.name: (float(times[s.start]), float(times[s.stop - 1])) for s in model.windows}
        summary.arrays |= {"times": times[layout.extent], "realigned": waveforms.realigned.mT}
        summary.template |= {
            "trials": self._known_trials(number),
            "rate": layout.rate,
            "feature": model.align.feature,
            "windows": windows,
            "nave": {"realigned": waveforms.worth, "average": int(self.evidence.counts[number])},
            "shifted": waveforms.shifted,
        }
        if model.ready and model is self.scorer:
            taps, crossings, roughness = model.templates.filter_for(number, waveforms)
            summary.arrays["matched_filter"] = taps.T
            summary.template |= {
                "anchors": dict(zip(windows, model.origin.anchors.tolist(), strict=True)),
                "noise_rate": crossings * layout.rate,
                "roughness": roughness,
                "filter_start": float(times[layout.extent][-1] - (len(taps) - 1) / layout.rate),
            }

    def _known_trials(self, number: int) -> int:
        """Return how many trials the calibration has learned, its prior's among them."""
        model = self.scorer
        used = model.expected if model is self._borrowed or model.fits_prior else None
        earlier = used.trials // len(self.names) if used else 0
        return earlier + int(model.buffer.counts[number]) * (model is not self._borrowed)

    def _add_averages(
        self, summary: Summary, source: LatencyModel, number: int, shown: Waveforms
    ) -> None:
        """Add this session's averages and single trials. Before its first trial they are empty."""
        session, layout, average = self.models.session, source.layout, self.evidence.average(number)
        assert source.buffer.criterion
        sizes = shown.realigned.sum(axis=0).var(axis=0) * source.buffer.criterion.scale
        rows = session.trials._conditions == number if session.buffer.learned else np.zeros(0, bool)
        summary.template["trace_channel"] = source.channels[channel := int(sizes.argmax())]
        summary.arrays |= {
            "trace_times": layout.times[AR_ORDER:],
            "epoch_realigned": shown.whole.T * bool(self.evidence.counts[number]),
            "average": average[layout.extent].T,
            "epoch_average": average[AR_ORDER:].T,
            "traces": session.buffer.epochs[rows, AR_ORDER:, channel],
        }
        if session.ready:
            shifts = session.estimator.fitted.shifts[rows] - session.origin.offset
            summary.arrays["shifts"] = shifts / layout.rate
        elif source.ready:
            summary.arrays["shifts"] = np.zeros((rows.sum(), len(source.windows)))

    def _quality(self, number: int, own: Waveforms | None) -> dict[str, Any]:
        model, align = self.models.session, self.models.session.align
        fields: dict[str, Any] = {"trials": int(model.buffer.counts[number])}
        fields["method"] = align.method
        origin, fields["model_weight"] = self.scorer.origin, self.model_weight
        fields["anchor_settled"] = bool(origin.settled) and all(origin.settled)
        fields["tuned"] = self.scorer.tuned if align.tune else None
        if model.ready and own:
            gain, tests = model.reference.gain, self.evidence.tests
            if self.models.apart:
                gain = self.evidence.gain_of_published(model)
                self.outdated = tests.aligned(model.reference.gain) and not tests.aligned(gain)
            fields |= self.evidence.quality(model, number, gain)
            if own.tavs:
                before, after = own.tavs
                fields |= {"tav_before": before, "tav_after": after, "dtav": before - after}
                fields["jitter_sd"] = own.spread
        elif own and len(model.trials.epochs) > 1:
            fields["tav_before"] = tav(model.trials.epochs, model.trials.weights, model.layout)
        return fields
