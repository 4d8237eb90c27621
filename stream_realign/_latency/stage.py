"""Latencies, templates and verdicts for every condition."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import msgspec
import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import Jobs, TrialContext
from stream_realign._base.stage import Revision, Scored, Stage, Summary
from stream_realign._base.state import Calibration, Evidence, State, load, save
from stream_realign._detection.forecast import Timed, forecast
from stream_realign._detection.rest import Stretch, latest_of
from stream_realign._latency import running
from stream_realign._latency.cleaning import Surroundings
from stream_realign._latency.conclusion import with_final_analysis
from stream_realign._latency.fingerprints import IN_A_ROW
from stream_realign._latency.group import Group
from stream_realign._latency.kept import EpochStore, KeptEpoch, needs_noise
from stream_realign._latency.learner import Setup
from stream_realign._latency.peaks import with_named_peaks
from stream_realign._latency.population import FEWEST
from stream_realign._latency.preparation import Prepared, prepare
from stream_realign._latency.prior import TemplatePriors, merged
from stream_realign._latency.sharpness import TRIALS, Sharpness
from stream_realign._latency.untimed import Untimed, untimed_conditions
from stream_realign._limits import MAX_MARKER_RATE
from stream_realign._signal.artefacts import channel_power
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.waveforms import ongoing_activity
from stream_realign._validation import listing
from stream_realign.config import Config
from stream_realign.config._align import sharing
from stream_realign.messages import Contrast, Early, Message, Ongoing, Quality, Template

_FEWEST_SAMPLES = 4  # of a partial epoch
_LAST_CHANCE = 0.06  # seconds before an epoch ends, from which `early` waits no longer


class LatencyStage(Stage[Prepared]):
    """Holds a `Group` for each condition that is timed. Those that a contrast connects share one.

    With a classifier, the other markers are only the targets' neighbours, and are not timed.
    """

    groups: Calibration[dict[str, Group]]  # by the first of their names
    untimed: Evidence[dict[str, Untimed]]
    _surroundings: Evidence[Surroundings]
    _known_recording: Evidence[bool]  # whether the loaded calibration was made from this one

    def __init__(
        self,
        config: Config,
        layout: Layout,
        channels: list[str],
        eog: tuple[str, ...],
        jobs: Jobs,
        epochs: EpochStore,
    ) -> None:
        assert config.align
        self._align = align = config.align
        self._layout = with_named_peaks(layout, align, channels)
        self._conditions = list(config.conditions)
        self._untimed = untimed_conditions(config)
        self._setups = [
            Setup(align, self._layout, channels, names, jobs, eog)
            for names in sharing(align.contrasts, self._conditions)
            if names[0] not in self._untimed
        ]
        self._first = {name: setup.names[0] for setup in self._setups for name in setup.names}
        if config.classify:  # its trials are checked as the targets' are
            self._first |= dict.fromkeys(self._untimed, self._first[config.classify.target])
        self._false_alarms = config.detect.false_alarms if config.detect else None
        self._classifies = bool(config.classify)
        self._epochs = epochs
        self._faults = jobs.faults
        self._revisions: list[Revision] = []  # not yet written
        self._unconcluded = set(self._conditions)  # those whose latest results are not final
        self._answered: deque[int] = deque(maxlen=MAX_MARKER_RATE * 10)  # trials with an `early`
        self._frozen = False
        self._late_channels: dict[str, list[str]] = {}  # in each group's last trial
        self.clear()

    def clear(self) -> None:
        self.groups = {setup.names[0]: Group(setup) for setup in self._setups}
        self.untimed = {name: self._new_untimed() for name in self._untimed}
        self._look_at_the_signal_anew()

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
        if self._rate_needed:
            warnings.append(
                f"the response's peak is too sharp for {self._layout.rate:g} Hz, and comes out too "
                f"small. Set `align.rate` to {self._rate_needed:g} or more, or narrow the window"
            )
        if late := dict.fromkeys(name for own in self._late_channels.values() for name in own):
            warnings.append(
                f"the model was calibrated while {listing(late)} had no signal, so the running "
                "results do without it until a reset. The final analysis uses it"
            )
        if other_noise := next(filter(None, (group.other_noise for group in groups)), None):
            warnings.append(_describe_other_noise(*other_noise))
        if names := named(lambda group: group.prior_does_not_fit):
            warnings.append(
                f"the loaded calibration does not fit {listing(names)}: today's response is "
                "another, so today's trials alone make the template"
            )
        if names := named(lambda group: group.is_outdated and group.scorer.ready):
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

    def would_preview(self, raw: RawEpoch, until: float) -> bool:
        return self._align.early and raw.trial not in self._answered

    def preview(self, raw: RawEpoch) -> Scored[Prepared]:
        group = self._group(raw.condition)
        scorer = group.scorer
        if not (self._align.early and scorer.ready and raw.until):
            return Scored()
        if raw.trial in self._answered or raw.condition in self.untimed:
            return Scored()
        # Resampling reads ahead, so the last sample before `until` is not yet right.
        times = scorer.layout.times
        seen = int(np.searchsorted(times, raw.until - 1 / scorer.layout.rate, "right"))
        if seen < AR_ORDER + _FEWEST_SAMPLES:
            return Scored()
        checked = prepare(raw, group, self._surroundings.cleaning)
        if checked.rejection or not checked.prepared:
            return Scored()

        condition = group.names.index(raw.condition)
        last = raw.until > times[-1] - _LAST_CHANCE
        found = scorer.estimate_early(self._as_scored(checked.prepared), condition, seen, last)
        if not found:
            return Scored()
        self._answered.append(raw.trial)
        early = Early(
            trial=raw.trial,
            condition=raw.condition,
            time=raw.time,
            marker=raw.marker,
            fields=raw.fields,
            components=scorer.describe(found, raw.timing_sd),
            elapsed=raw.until,
        )
        return Scored(before=[early])

    def estimate(self, raw: RawEpoch) -> Scored[Prepared]:
        group = self._group(raw.condition)
        checked = prepare(raw, group, self._surroundings.cleaning)
        prepared = checked.prepared
        if checked.rejection or not prepared:
            return checked

        scorer = group.scorer
        if raw.condition in self.untimed:
            ready = scorer.ready or bool(group.prior)
            return replace(checked, fields={"components": scorer.describe(None)}, ready=ready)
        epoch = self._as_scored(prepared)
        condition = group.names.index(raw.condition)
        if group.lacks_noise_for(epoch):
            trial = prepared.as_new_trial(raw, group, self._surroundings.cleaning)
            scorer = group.prior_on_the_noise_of(trial)
            epoch = prepared.cleaned
        found = scorer.estimate(epoch, condition)

        after = []
        if found and self._align.ongoing and condition in scorer.waveforms:
            waveforms = scorer.waveforms[condition]
            moving = epoch - waveforms.locked_or_zero
            left = ongoing_activity(moving[None], waveforms.fitted, found.shifts, found.amplitudes)
            arrays = {"times": scorer.layout.times, "ongoing": left[0].T}
            after.append(Ongoing(trial=raw.trial, condition=raw.condition, arrays=arrays))
        return Scored(
            prepared=prepared._replace(scorer=scorer, estimates=found),
            fields={"components": scorer.describe(found, raw.timing_sd)},
            ready=scorer.ready,
            missing=checked.missing,
            after=after,
        )

    def keep(self, raw: RawEpoch, prepared: Prepared) -> None:
        group = self._group(raw.condition)
        epoch = prepared.epoch
        if raw.condition in self.untimed:
            series = replace(group.series, conditions=(raw.condition,), began=0, timed=False)
            self._epochs.add(
                KeptEpoch.of(
                    raw.trial, raw.condition, series, epoch.absent, prepared.recorded, None
                )
            )
            self._unconcluded.add(raw.condition)
            return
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
        self._epochs.add(
            KeptEpoch.of(raw.trial, raw.condition, series, epoch.absent, prepared.recorded, before)
        )
        self._unconcluded.update(group.names)

    def learn(self, raw: RawEpoch, prepared: Prepared, context: TrialContext) -> None:
        group = self._group(raw.condition)
        is_used = not (prepared.artefact or context.rejected)
        if raw.condition in self.untimed:
            if is_used:
                self.untimed[raw.condition].add(prepared.epoch.samples)
        elif prepared.artefact:  # if such trials go on, they are what is usual now
            group.learner.buffer.see(channel_power(prepared.cleaned))
        elif is_used:
            self._check_recording(group, prepared.cleaned)
            self._check_the_rate(raw)
            group.evidence.timing_sd = raw.timing_sd
            group.evidence.intervals = self._surroundings.steady_intervals(group.names)
            trial = prepared.as_new_trial(raw, group, self._surroundings.cleaning)
            group.learn(context, trial, prepared.scorer, prepared.estimates)
            self._note_late_channels(group, prepared.late)
        self._surroundings.add(prepared.recorded, not is_used)

    def set_frozen(self, frozen: bool) -> None:
        self._frozen = frozen
        for group in self.groups.values():
            group.set_frozen(frozen)

    def describe(self, summary: Summary) -> None:
        summary.known_recording = self._known_recording
        if untimed := self.untimed.get(summary.condition):
            if untimed.is_due:
                untimed.describe(summary, self._surroundings.overlap.responds(summary.condition))
            return
        group = self._group(summary.condition)
        running.add_summary(summary, group, self._rest)
        if summary.quality and (warnings := self._surroundings.warnings(summary.condition)):
            summary.quality["warnings"] = [*summary.quality.get("warnings", ()), *warnings]
        self._unconcluded.update(group.names)

    def conclude(self, frozen: bool) -> list[str]:
        changed = [name for name in self.untimed if name in self._unconcluded]
        for untimed in self.untimed.values():
            untimed.is_due = True
        for first, group in self.groups.items():
            if first in self._unconcluded:
                group.conclude(frozen)
                if group.learner.ready or group.evidence.counts.sum() >= FEWEST:
                    changed += group.names
        return changed

    def finalise(self, summaries: list[Message]) -> list[Message]:
        unconcluded = self._unconcluded
        self._unconcluded = set()
        kept = self._epochs.all()
        summaries, revisions = with_final_analysis(
            self._align,
            kept,
            self._epochs.placings(),
            summaries,
            self._faults.outlived,
            unconcluded,
        )
        self._revisions += revisions
        return self._with_forecasts(summaries)

    def take_revisions(self) -> list[Revision]:
        taken = self._revisions
        self._revisions = []
        return taken

    def reset(self, conditions: list[str], everything: bool) -> list[Message]:
        withdrawn: list[Message] = []
        for name in self.untimed.keys() & conditions:
            self.untimed[name] = self._new_untimed()
            withdrawn.append(
                Quality(condition=name, trials=0, method=self._align.method, timed=False)
            )
        for first in dict.fromkeys(
            self._first[name] for name in conditions if name not in self.untimed
        ):
            old = self.groups[first]
            self.groups[first] = Group(old.setup)
            self._late_channels.pop(first, None)
            for name in old.names:
                withdrawn.append(Quality(condition=name, trials=0, method=self._align.method))
            for contrast in old.description.contrasts if old.description else ():
                withdrawn.append(
                    Contrast(conditions=contrast.conditions, component=contrast.component)
                )
        if everything:
            self._look_at_the_signal_anew()
        return withdrawn

    def _group(self, condition: str) -> Group:
        return self.groups[self._first[condition]]

    def _new_untimed(self) -> Untimed:
        return Untimed(self._align, self._layout, len(self._setups[0].channels))

    def _look_at_the_signal_anew(self) -> None:
        setup = self._setups[0]
        self._surroundings = Surroundings(self._conditions, self._layout, setup.channels, setup.eog)
        self._sharpness = {name: Sharpness(self._layout) for name in self._conditions}
        self._rate_needed: float | None = None
        self._known_recording = False

    def _check_the_rate(self, raw: RawEpoch) -> None:
        sharpness = self._sharpness[raw.condition]
        if raw.potential and self._align.feature == "potential" and sharpness.trials < TRIALS:
            sharpness.add(raw.potential)
            if sharpness.trials % (TRIALS // 4) == 0:
                self._rate_needed = sharpness.rate_needed() or self._rate_needed

    def _as_scored(self, prepared: Prepared) -> Array:
        """A frozen or loaded template takes the neighbours out as it did in its own trials."""
        scorer = prepared.scorer
        if scorer.follows or scorer.prior_weight == 1:
            return prepared.cleaned
        cleaning = replace(self._surroundings.cleaning, responses=scorer.source.responses)
        return cleaning(prepared.recorded, self._layout)[self._layout.lead :]

    def _forget_epochs_of_new_sessions(self) -> None:
        new = [name for name in self._conditions if not self._group(name).evidence.began]
        self._epochs.forget(new)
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

    def _rest(self) -> list[Stretch]:
        return latest_of([each.scorer.source.buffer.stretches() for each in self.groups.values()])

    def _with_forecasts(self, summaries: list[Message]) -> list[Message]:
        """There is none for a classifier's filter, which cannot be made without a trial."""
        templates = {m.condition: m for m in summaries if isinstance(m, Template)}
        if self._classifies or not templates:
            return summaries
        timed: dict[str, Timed] = {}
        for name in self._conditions:
            template = templates.get(name)
            is_fixed = self._frozen and template and "matched_filter" in template.arrays
            trials = running.timed_trials(self._group(name), name, template if is_fixed else None)
            timed |= {name: trials} if trials else {}
        layouts = [self._group(name).learner.layout for name in timed]
        if not timed or any(each.extent != layouts[0].extent for each in layouts):
            return summaries

        tables = forecast(list(timed.values()), layouts[0], self._false_alarms)
        for name, table in zip(timed, tables, strict=True):
            if table is not None and name in templates:
                arrays = templates[name].arrays | {"detector": table}
                templates[name] = msgspec.structs.replace(templates[name], arrays=arrays)
        return [templates[m.condition] if isinstance(m, Template) else m for m in summaries]

    def _note_late_channels(self, group: Group, late: Array) -> None:
        """A model that has found no response loses nothing by beginning again with all channels."""
        first = group.names[0]
        self._late_channels[first] = list(compress(group.setup.channels, late))
        results = group.description.conditions.values() if group.description else ()
        has_a_response = any(each.verdict.response == "present" for each in results)
        if late.any() and group.scores_alone and not (has_a_response or self._frozen):
            self.groups[first] = Group(group.setup, group.prior)
            self.groups[first].evidence.began = group.evidence.began
            self._late_channels[first] = []


def _describe_other_noise(gain: float, excess: float) -> str:
    cause = f"the signal is {gain:.2g} times as large as the loaded model's, as with another gain"
    if gain == 1:
        cause = (
            f"the signal has {excess:.0f} times the noise that the loaded model allows for, as "
            "with another filter"
        )
    return f"{cause}, so the model's waveform is used with today's noise"
