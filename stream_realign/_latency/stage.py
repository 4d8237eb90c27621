"""Latencies, templates and verdicts for every condition."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_realign._acquisition.epoch import Epoch, RawEpoch, repair_matrix
from stream_realign._arrays import Array
from stream_realign._core.schedule import Jobs, TrialContext
from stream_realign._core.stage import Revision, Scored, Stage, Summary, lacks_channels
from stream_realign._core.state import Calibration, State, load, save
from stream_realign._latency.conclusion import with_final_analysis
from stream_realign._latency.expected import Lent
from stream_realign._latency.final import FEWEST
from stream_realign._latency.group import Group
from stream_realign._latency.kept import EpochStore, KeptEpoch, needs_noise
from stream_realign._latency.model import LatencyModel
from stream_realign._latency.timing import allowing_for_stamps
from stream_realign._limits import MAX_MARKER_RATE
from stream_realign._signal.artefacts import channel_power
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.waveforms import ongoing_activity
from stream_realign._validation import listing
from stream_realign.config import Align
from stream_realign.config._align import sharing
from stream_realign.estimators._interface import Estimates
from stream_realign.messages import Contrast, Early, Message, Ongoing, Quality, Template

_FEWEST_TO_REJECT = 5  # trials that must be known before one is rejected for its power
_FEWEST_SAMPLES = 4  # of a partial epoch
_LAST_CHANCE = 0.06  # seconds before an epoch ends, from which `early` waits no longer


class _Prepared(NamedTuple):
    epoch: Epoch
    repair: Callable[[Array], Array]  # fills in the epoch's missing channels
    artefact: bool
    estimates: Estimates | None = None


class LatencyStage(Stage[_Prepared]):
    """Holds a `Group` for each condition. Those that a contrast connects share one."""

    groups: Calibration[dict[str, Group]]  # by the first of their names

    def __init__(
        self,
        align: Align,
        conditions: list[str],
        layout: Layout,
        channels: list[str],
        jobs: Jobs,
        epochs: EpochStore,
    ) -> None:
        self._align, self._sharing = align, sharing(align.contrasts, conditions)
        self._first = {name: names[0] for names in self._sharing for name in names}
        self._settings = align, layout, channels, jobs
        self._epochs, self._faults = epochs, jobs.faults
        self._revisions: list[Revision] = []  # not yet written
        self._unconcluded = set(conditions)  # those whose latest results are not the final ones
        self._answered: deque[int] = deque(maxlen=MAX_MARKER_RATE * 10)  # trials with an `early`
        self._frozen, self._timing_sd = False, 0.0
        self.clear()

    def clear(self) -> None:
        self.groups = {names[0]: self._new(names) for names in self._sharing}

    def after_loading(self, same_session: bool) -> None:
        """A folder of an earlier release kept no epochs, and a crash may have lost the last."""
        if held := [epoch for group in self.groups.values() for epoch in group.held_epochs()]:
            known = {epoch.trial for epoch in self._epochs.all()}
            for epoch in (epoch for epoch in held if epoch.trial not in known):
                self._epochs.add(epoch)

    def lend(self, own: bool) -> State:
        lent = Lent()
        for group in self.groups.values():
            lent.conditions |= group.lend(own)
        return save(lent)

    def borrow(self, lent: State) -> None:
        load(taken := Lent(), lent, True)
        for group in self.groups.values():
            group.borrow(taken.conditions)

    def warnings(self) -> list[str]:
        groups = list(self.groups.values())
        old = [name for group in groups if group.outdated for name in group.names]
        none = [name for g in groups if not (g.scorer.ready or g.borrows) for name in g.names]
        unlike = [name for group in groups if group.mismatched for name in group.names]
        gains = [group.gain for group in groups if group.gain != 1]
        return [
            *[
                f"the signal is {gain:.2g} times as large as the loaded model's, as with another "
                "gain, so only the model's waveform is used"
                for gain in gains[:1]
            ],
            f"the loaded calibration does not fit {listing(unlike)}: today's response is another, "
            "so today's trials alone make the template" * bool(unlike),
            f"the calibration no longer fits {listing(old)}: its latencies remove no jitter, "
            "though this session's own template would. Calibrate anew" * bool(old),
            f"learning is frozen before {listing(none)} is calibrated, so it gets no latencies "
            "until you unfreeze" * bool(none and self._frozen),
        ]

    def preview(self, raw: RawEpoch) -> Scored[_Prepared]:
        model, number = self._calibration(raw.condition)
        if not (self._align.early and model.ready and raw.until) or raw.trial in self._answered:
            return Scored()
        # Resampling reads ahead, so the last sample before `until` is not yet right.
        times = model.layout.times
        seen = int(np.searchsorted(times, raw.until - 1 / model.layout.rate, "right"))
        if seen < AR_ORDER + _FEWEST_SAMPLES:
            return Scored()
        checked, last = self._checked(raw, model), raw.until > times[-1] - _LAST_CHANCE
        if checked.rejection or not checked.prepared:
            return Scored()
        if not (found := model.estimate_early(checked.prepared.epoch.samples, number, seen, last)):
            return Scored()
        self._answered.append(raw.trial)
        fields: dict[str, Any] = {"components": model.describe(found), "elapsed": raw.until}
        return Scored(
            before=[Early(trial=raw.trial, condition=raw.condition, time=raw.time, **fields)]
        )

    def estimate(self, raw: RawEpoch) -> Scored[_Prepared]:
        model, number = self._calibration(raw.condition)
        checked = self._checked(raw, model)
        if checked.rejection or not checked.prepared:
            return checked
        epoch, after, group = checked.prepared.epoch.samples, [], self._group(raw.condition)
        group.check_gain(epoch)
        if group.borrows and not group.scorer.ready:  # nothing else is known of this signal yet
            before = checked.prepared.epoch.noise(model.layout, raw.since_previous)
            group.learn_noise(epoch, before, number)
            if self._frozen:
                group.hold_anchors()
        model = group.scorer
        found = model.estimate(epoch, number)
        if found and self._align.ongoing and (waveforms := model.templates.of(number)):
            left = ongoing_activity(epoch[None], waveforms.fitted, found.shifts, found.amplitudes)
            arrays = {"times": model.layout.times, "ongoing": left[0].T}
            after = [Ongoing(trial=raw.trial, condition=raw.condition, arrays=arrays)]
        prepared = checked.prepared._replace(estimates=found)
        fields = {"components": model.describe(found)}
        return Scored(prepared, fields, model.ready, missing=checked.missing, after=after)

    def keep(self, raw: RawEpoch, prepared: _Prepared) -> None:
        group, epoch = self._group(raw.condition), prepared.epoch
        self._timing_sd = raw.timing_sd
        group.evidence.began = group.evidence.began or raw.trial
        series, before = group.series, None
        if needs_noise(int(group.evidence.counts.sum()), series):
            before = prepared.repair(epoch.noise(series.layout, raw.since_previous))
        prepared.repair(epoch.lead)
        if expected := group.models.calibration.expected if raw.trial == series.began else None:
            waveform = expected.on(list(series.channels), series.layout, epoch.samples[None])
            self._epochs.add(KeptEpoch.expecting(raw.condition, series, waveform))
        self._epochs.add(KeptEpoch.of(raw.trial, raw.condition, series, epoch, before))
        self._unconcluded.update(group.names)

    def learn(self, raw: RawEpoch, prepared: _Prepared, context: TrialContext) -> None:
        group, (epoch, repair, artefact, estimates) = self._group(raw.condition), prepared
        if artefact:  # if such trials go on, they are what is usual now
            for model in group.models.learners(context.frozen):
                model.buffer.see(channel_power(epoch.samples))
        elif not context.rejected:
            layout = group.models.session.layout
            before = repair(epoch.noise(layout, raw.since_previous))
            approach = repair(epoch.approach(layout, raw.since_any))
            number = group.names.index(raw.condition)
            group.learn(context, number, epoch.samples, before, approach, estimates)

    def set_frozen(self, frozen: bool) -> None:
        self._frozen = frozen
        for group in self.groups.values():
            group.hold_anchors() if frozen else group.unfreeze()

    def describe(self, summary: Summary) -> None:
        (group := self._group(summary.condition)).describe(summary)
        summary.quality = allowing_for_stamps(summary.quality, self._timing_sd)
        self._unconcluded.update(group.names)

    def conclude(self, frozen: bool) -> list[str]:
        groups = [group for group in self.groups.values() if group.names[0] in self._unconcluded]
        for group in groups:
            group.conclude(frozen)
        ready = [g for g in groups if g.models.session.ready or g.evidence.counts.sum() >= FEWEST]
        return [name for group in ready for name in group.names]

    def finalise(self, summaries: list[Message]) -> list[Message]:
        due, self._unconcluded = self._unconcluded, set()
        kept = [epoch for epoch in self._epochs.all() if epoch.condition in due]
        summaries, revisions = with_final_analysis(
            self._align, kept, self._epochs.placings(), summaries, self._faults.outlived
        )
        self._revisions += revisions
        return [self._with_forecast(m) if isinstance(m, Template) else m for m in summaries]

    def _with_forecast(self, template: Template) -> Template:
        if (
            table := self._group(template.condition).forecast(template.condition, self._frozen)
        ) is None:
            return template
        return msgspec.structs.replace(template, arrays=template.arrays | {"detector": table})

    def take_revisions(self) -> list[Revision]:
        taken, self._revisions = self._revisions, []
        return taken

    def reset(self, conditions: list[str], everything: bool) -> list[Message]:
        withdrawn: list[Message] = []
        for first in dict.fromkeys(map(self._first.__getitem__, conditions)):
            old = self.groups[first]
            self.groups[first] = self._new(old.names)
            withdrawn += [
                Quality(condition=n, trials=0, method=self._align.method) for n in old.names
            ]
            withdrawn += [
                Contrast(conditions=pair, component=window.name)
                for pair in self._align.contrasts
                for window in old.models.session.windows
                if pair[0] in old.names and old.models.session.ready
            ]
        return withdrawn

    def _group(self, condition: str) -> Group:
        return self.groups[self._first[condition]]

    def _new(self, names: list[str]) -> Group:
        align, layout, channels, jobs = self._settings
        return Group(lambda kind: kind(align, layout, channels, names, jobs))

    def _calibration(self, condition: str) -> tuple[LatencyModel, int]:
        group = self._group(condition)
        return group.scorer, group.names.index(condition)

    def _checked(self, raw: RawEpoch, model: LatencyModel) -> Scored[_Prepared]:
        """Make the epoch, fill in its missing channels, and reject it if it is of no use."""
        segment = raw.envelope if self._align.feature == "envelope" else raw.potential
        assert segment
        epoch, buffer = Epoch.of(segment, model.layout), model.buffer
        known = buffer.criterion.scale > 0 if buffer.criterion else ~epoch.missing
        if reason := lacks_channels(epoch.missing, known):
            return Scored(rejection=reason, missing=epoch.missing)
        if mend := buffer.learned and (epoch.missing & known).any():
            donors, matrix = repair_matrix(buffer.clean_epochs(), epoch.missing)

        def repair(samples: Array) -> Array:
            if mend:
                samples[:, epoch.missing] = samples[:, donors] @ matrix
            return samples

        power = channel_power(repair(epoch.samples))
        today = self._group(raw.condition).models.session.buffer
        criterion = today.criterion if today.learned >= _FEWEST_TO_REJECT else None
        excess = criterion and criterion.excess(power)
        if excess and not model.takes_for_a_response(epoch.samples):
            reason = f"artefact: the signal has {excess:.0f} times its usual power"
        return Scored(
            _Prepared(epoch, repair, bool(reason)), rejection=reason, missing=epoch.missing
        )
