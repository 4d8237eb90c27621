"""The conditions that share a latency model: their calibration, and this session's evidence."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.schedule import TrialContext
from stream_realign._core.stage import Summary
from stream_realign._core.state import Calibration, Carried, Evidence, Stateful
from stream_realign._latency.evidence import SessionEvidence
from stream_realign._latency.kept import KeptEpoch, Series
from stream_realign._latency.model import LatencyModel
from stream_realign._latency.templates import Waveforms
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.waveforms import tav
from stream_realign.estimators._interface import Estimates


class Group(Stateful):
    """One condition, or those that contrasts connect."""

    models: Calibration[Carried[LatencyModel]]
    evidence: Evidence[SessionEvidence]

    def __init__(self, make: Callable[[], LatencyModel]) -> None:
        self.models = Carried(make)
        self.names, self.evidence = self.models.session.names, SessionEvidence(self.models.session)
        self.outdated = False  # the calibration fails on trials that can be realigned

    def after_loading(self, same_session: bool) -> None:
        self.evidence.begin_tests(self.models.session)
        self.evidence.began = self.evidence.began or int(self.evidence.numbers.rows[:1].sum())

    def learn(
        self,
        context: TrialContext,
        condition: int,
        epoch: Array,
        before: Array,
        scored: Estimates | None,
    ) -> None:
        """Learn a trial that the calibration has `scored`."""
        learners, calibration = self.models.learners(context.frozen), self.models.calibration
        session = self.models.session
        self.evidence.retire(session)
        published = scored.shifts[0] - calibration.origin.offset if scored else None
        for model in learners:
            own = scored if model is calibration else model.estimate(epoch, condition)
            layout = calibration.layout if calibration.ready else None
            model.learn(context, condition, epoch, before, own, layout)
        self.evidence.add(session, context, published)
        if session.templates.shifted and not context.frozen:
            calibration.templates.note_verdict(True)

    def unfreeze(self) -> None:
        """Give up a calibration that was frozen before it had ended, if the session's has."""
        if self.models.session.ready and not self.models.calibration.ready:
            self.models.rejoin()

    def conclude(self, frozen: bool) -> None:
        """Bring the averages and the running results up to the last trial."""
        for model in self.models.learners(frozen and self.models.apart):
            model.templates.renew()
        self.evidence.conclude()

    def hold_anchors(self) -> None:
        origin = self.models.calibration.origin
        origin.settled = [True] * len(origin.anchors)

    @property
    def series(self) -> Series:
        model = self.models.calibration if self.models.calibration.ready else self.models.session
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
        calibration, session = self.models.calibration, self.models.session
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

    def _add_template(
        self, summary: Summary, model: LatencyModel, number: int, waveforms: Waveforms
    ) -> None:
        layout, times = model.layout, model.layout.times
        windows = {s.name: (float(times[s.start]), float(times[s.stop - 1])) for s in model.windows}
        summary.arrays |= {"times": times[layout.extent], "realigned": waveforms.realigned.mT}
        summary.template |= {
            "trials": int(self.models.calibration.buffer.counts[number]),
            "rate": layout.rate,
            "feature": model.align.feature,
            "windows": windows,
            "nave": {"realigned": waveforms.worth, "average": int(self.evidence.counts[number])},
            "shifted": waveforms.shifted,
        }
        if model.ready and model is self.models.calibration:
            taps, crossings = model.templates.filter_for(number, waveforms)
            summary.arrays["matched_filter"] = taps.T
            summary.template |= {
                "anchors": dict(zip(windows, model.origin.anchors.tolist(), strict=True)),
                "noise_rate": crossings * layout.rate,
                "filter_start": float(times[layout.extent][-1] - (len(taps) - 1) / layout.rate),
            }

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
        origin = self.models.calibration.origin
        fields["anchor_settled"] = bool(origin.settled) and all(origin.settled)
        fields["tuned"] = self.models.calibration.tuned if align.tune else None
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
