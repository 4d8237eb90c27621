"""Latencies, templates and verdicts for every condition."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from stream_realign._acquisition.epoch import Epoch, repair_matrix
from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import Jobs, TrialContext
from stream_realign._base.stage import Revision, Scored, Stage, Summary, lacks_channels
from stream_realign._base.state import Calibration, Evidence, State, load, save
from stream_realign._latency import running
from stream_realign._latency.conclusion import with_final_analysis
from stream_realign._latency.fingerprints import IN_A_ROW
from stream_realign._latency.group import Group
from stream_realign._latency.kept import EpochStore, KeptEpoch, needs_noise
from stream_realign._latency.learner import NewTrial, Setup
from stream_realign._latency.population import FEWEST
from stream_realign._latency.prior import TemplatePriors, merged
from stream_realign._latency.scorer import Scorer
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
    scorer: Scorer
    estimates: Estimates | None = None


class LatencyStage(Stage[_Prepared]):
    """Holds a `Group` for each condition. Those that a contrast connects share one."""

    groups: Calibration[dict[str, Group]]  # by the first of their names
    _known_recording: Evidence[bool]  # whether the loaded calibration was made from this one

    def __init__(
        self,
        align: Align,
        conditions: list[str],
        layout: Layout,
        channels: list[str],
        jobs: Jobs,
        epochs: EpochStore,
    ) -> None:
        self._align = align
        self._setups = [
            Setup(align, layout, channels, names, jobs)
            for names in sharing(align.contrasts, conditions)
        ]
        self._first = {name: setup.names[0] for setup in self._setups for name in setup.names}
        self._epochs = epochs
        self._faults = jobs.faults
        self._revisions: list[Revision] = []  # not yet written
        self._unconcluded = set(conditions)  # those whose latest results are not the final ones
        self._answered: deque[int] = deque(maxlen=MAX_MARKER_RATE * 10)  # trials with an `early`
        self._frozen = False
        self.clear()

    def clear(self) -> None:
        self.groups = {setup.names[0]: Group(setup) for setup in self._setups}
        self._known_recording = False

    def after_loading(self, same_session: bool) -> None:
        """The store lacks the trials in the buffer if a crash came before they were written."""
        if not same_session:
            self._forget_epochs_of_new_sessions()
        held = [epoch for group in self.groups.values() for epoch in group.held_epochs()]
        known = {epoch.trial for epoch in self._epochs.all()} if held else set()
        for epoch in held:
            if epoch.trial not in known:
                self._epochs.add(epoch)

    def as_prior(self, own: bool) -> State:
        priors = TemplatePriors()
        for group in self.groups.values():
            priors.conditions |= group.as_priors(own)
        return save(priors)

    def start_from(self, prior: State) -> None:
        priors = TemplatePriors()
        load(priors, prior, True)
        for setup in self._setups:
            if own := [priors.conditions[n] for n in setup.names if n in priors.conditions]:
                self.groups[setup.names[0]] = Group(setup, merged(own))
        self._forget_epochs_of_new_sessions()

    def warnings(self) -> list[str]:
        groups = list(self.groups.values())

        def named(applies: Callable[[Group], object]) -> list[str]:
            return [name for group in groups if applies(group) for name in group.names]

        warnings = []
        if self._known_recording:
            warnings.append(
                "the loaded calibration was made from this very recording, so it fits these trials "
                "better than it will fit new ones. The verdicts do not use it, and any AUC is the "
                "one from when it was made"
            )
        if other_noise := next(filter(None, (group.other_noise for group in groups)), None):
            warnings.append(_describe_other_noise(*other_noise))
        if names := named(lambda group: group.prior_does_not_fit):
            warnings.append(
                f"the loaded calibration does not fit {listing(names)}: today's response is "
                "another, so today's trials alone make the template"
            )
        if names := named(lambda group: group.is_outdated):
            warnings.append(
                f"the calibration no longer fits {listing(names)}: its latencies remove no jitter, "
                "though this session's own template would. Calibrate anew"
            )
        if self._frozen and (names := named(lambda group: not (group.scorer.ready or group.prior))):
            warnings.append(
                f"learning is frozen before {listing(names)} is calibrated, so it gets no "
                "latencies until you unfreeze"
            )
        return warnings

    def preview(self, raw: RawEpoch) -> Scored[_Prepared]:
        group = self._group(raw.condition)
        scorer = group.scorer
        if not (self._align.early and scorer.ready and raw.until) or raw.trial in self._answered:
            return Scored()
        # Resampling reads ahead, so the last sample before `until` is not yet right.
        times = scorer.layout.times
        seen = int(np.searchsorted(times, raw.until - 1 / scorer.layout.rate, "right"))
        if seen < AR_ORDER + _FEWEST_SAMPLES:
            return Scored()
        checked = self._checked(raw, group)
        if checked.rejection or not checked.prepared:
            return Scored()

        condition = group.names.index(raw.condition)
        last = raw.until > times[-1] - _LAST_CHANCE
        found = scorer.estimate_early(checked.prepared.epoch.samples, condition, seen, last)
        if not found:
            return Scored()
        self._answered.append(raw.trial)
        early = Early(
            trial=raw.trial,
            condition=raw.condition,
            time=raw.time,
            components=scorer.describe(found),
            elapsed=raw.until,
        )
        return Scored(before=[early])

    def estimate(self, raw: RawEpoch) -> Scored[_Prepared]:
        group = self._group(raw.condition)
        checked = self._checked(raw, group)
        prepared = checked.prepared
        if checked.rejection or not prepared:
            return checked

        epoch = prepared.epoch.samples
        condition = group.names.index(raw.condition)
        scorer = group.scorer
        if group.lacks_noise_for(epoch):
            scorer = group.prior_on_the_noise_of(self._as_new_trial(raw, prepared))
        found = scorer.estimate(epoch, condition)

        after = []
        if found and self._align.ongoing and condition in scorer.waveforms:
            fitted = scorer.waveforms[condition].fitted
            left = ongoing_activity(epoch[None], fitted, found.shifts, found.amplitudes)
            arrays = {"times": scorer.layout.times, "ongoing": left[0].T}
            after.append(Ongoing(trial=raw.trial, condition=raw.condition, arrays=arrays))
        return Scored(
            prepared=prepared._replace(scorer=scorer, estimates=found),
            fields={"components": scorer.describe(found)},
            ready=scorer.ready,
            missing=checked.missing,
            after=after,
        )

    def keep(self, raw: RawEpoch, prepared: _Prepared) -> None:
        group = self._group(raw.condition)
        epoch = prepared.epoch
        is_first = not group.evidence.began
        if is_first:
            group.evidence.began = raw.trial
        series = group.series
        if is_first and group.prior and not self._known_recording:
            waveform = group.prior.on(group.setup.channels, series.layout, epoch.samples[None])
            self._epochs.add(KeptEpoch.of_prior(raw.condition, series, waveform))

        before = None
        if needs_noise(int(group.evidence.counts.sum()), series):
            before = prepared.repair(epoch.noise(series.layout, raw.since_previous))
        prepared.repair(epoch.lead)
        self._epochs.add(KeptEpoch.of(raw.trial, raw.condition, series, epoch, before))
        self._unconcluded.update(group.names)

    def learn(self, raw: RawEpoch, prepared: _Prepared, context: TrialContext) -> None:
        group = self._group(raw.condition)
        group.evidence.timing_sd = raw.timing_sd
        if prepared.artefact:  # if such trials go on, they are what is usual now
            group.learner.buffer.see(channel_power(prepared.epoch.samples))
        elif not context.rejected:
            self._check_recording(group, prepared.epoch.samples)
            trial = self._as_new_trial(raw, prepared)
            group.learn(context, trial, prepared.scorer, prepared.estimates)

    def set_frozen(self, frozen: bool) -> None:
        self._frozen = frozen
        for group in self.groups.values():
            group.set_frozen(frozen)

    def describe(self, summary: Summary) -> None:
        group = self._group(summary.condition)
        running.add_summary(summary, group)
        summary.known_recording = self._known_recording
        self._unconcluded.update(group.names)

    def conclude(self, frozen: bool) -> list[str]:
        changed = []
        for first, group in self.groups.items():
            if first in self._unconcluded:
                group.conclude(frozen)
                if group.learner.ready or group.evidence.counts.sum() >= FEWEST:
                    changed += group.names
        return changed

    def finalise(self, summaries: list[Message]) -> list[Message]:
        kept = [epoch for epoch in self._epochs.all() if epoch.condition in self._unconcluded]
        self._unconcluded = set()
        summaries, revisions = with_final_analysis(
            self._align, kept, self._epochs.placings(), summaries, self._faults.outlived
        )
        self._revisions += revisions
        return [self._with_forecast(m) if isinstance(m, Template) else m for m in summaries]

    def take_revisions(self) -> list[Revision]:
        taken = self._revisions
        self._revisions = []
        return taken

    def reset(self, conditions: list[str], everything: bool) -> list[Message]:
        withdrawn: list[Message] = []
        for first in dict.fromkeys(self._first[name] for name in conditions):
            old = self.groups[first]
            self.groups[first] = Group(old.setup)
            for name in old.names:
                withdrawn.append(Quality(condition=name, trials=0, method=self._align.method))
            for contrast in old.description.contrasts if old.description else ():
                withdrawn.append(
                    Contrast(conditions=contrast.conditions, component=contrast.component)
                )
        if everything:
            self._known_recording = False
        return withdrawn

    def _group(self, condition: str) -> Group:
        return self.groups[self._first[condition]]

    def _forget_epochs_of_new_sessions(self) -> None:
        new = [group for group in self.groups.values() if not group.evidence.began]
        self._epochs.forget([name for group in new for name in group.names])
        self._known_recording = False

    def _check_recording(self, group: Group, epoch: Array) -> None:
        """If a prior was made from this trial, no prior may tell a final test what to look for."""
        if self._known_recording or not group.prior or group.learner.buffer.learned % IN_A_ROW:
            return
        if group.prior.was_made_from(epoch, group.setup.channels, group.learner.layout):
            self._known_recording = True
            for first, each in self.groups.items():
                if each.prior and each.evidence.began:
                    self._epochs.add(KeptEpoch.of_prior(first, each.series, np.zeros_like(epoch)))

    def _with_forecast(self, template: Template) -> Template:
        group = self._group(template.condition)
        table = running.detector_forecast(group, template.condition, self._frozen)
        if table is None:
            return template
        return msgspec.structs.replace(template, arrays=template.arrays | {"detector": table})

    def _as_new_trial(self, raw: RawEpoch, prepared: _Prepared) -> NewTrial:
        group = self._group(raw.condition)
        layout = group.learner.layout
        return NewTrial(
            condition=group.names.index(raw.condition),
            epoch=prepared.epoch.samples,
            before=prepared.repair(prepared.epoch.noise(layout, raw.since_previous)),
            approach=prepared.repair(prepared.epoch.approach(layout, raw.since_any)),
        )

    def _checked(self, raw: RawEpoch, group: Group) -> Scored[_Prepared]:
        """Make the epoch, fill in its missing channels, and reject it if it is of no use."""
        segment = raw.envelope if self._align.feature == "envelope" else raw.potential
        assert segment
        scorer = group.scorer
        epoch = Epoch.of(segment, scorer.layout)
        buffer = scorer.source.buffer
        known = buffer.criterion.scale > 0 if buffer.criterion else ~epoch.missing
        if reason := lacks_channels(epoch.missing, known):
            return Scored(rejection=reason, missing=epoch.missing)

        can_mend = buffer.learned and (epoch.missing & known).any()
        if can_mend:
            donors, matrix = repair_matrix(scorer.signal_to_repair_from(), epoch.missing)

        def repair(samples: Array) -> Array:
            if can_mend:
                samples[:, epoch.missing] = samples[:, donors] @ matrix
            return samples

        power = channel_power(repair(epoch.samples))
        today = group.learner.buffer
        criterion = today.criterion if today.learned >= _FEWEST_TO_REJECT else None
        excess = criterion and criterion.excess(power)
        if excess and not scorer.takes_for_a_response(epoch.samples):
            reason = f"artefact: the signal has {excess:.0f} times its usual power"
        prepared = _Prepared(epoch, repair, artefact=bool(reason), scorer=scorer)
        return Scored(prepared, rejection=reason, missing=epoch.missing)


def _describe_other_noise(gain: float, excess: float) -> str:
    cause = f"the signal is {gain:.2g} times as large as the loaded model's, as with another gain"
    if gain == 1:
        cause = (
            f"the signal has {excess:.0f} times the noise that the loaded model allows for, as "
            "with another filter"
        )
    return f"{cause}, so the model's waveform is used with today's noise"
