"""The slow part of the engine: every stage estimates a trial, and then every stage learns it.

Faults are handled here, for every caller. One in an estimate rejects that trial. One in learning
puts that stage back to its last good state. Either is reported, and the session goes on.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import Jobs, TrialContext
from stream_realign._base.stage import Revision, Scored, Stage, Summary, score_of
from stream_realign._base.state import (
    State,
    as_array,
    from_array,
    key_name,
    load,
    nested,
    part,
    save,
)
from stream_realign._channels import unit_name
from stream_realign._commands import Command
from stream_realign._core.intake import Intake
from stream_realign._detection.detector import TO_LEARN
from stream_realign._latency.kept import EpochStore
from stream_realign._latency.stage import LatencyStage
from stream_realign._onsets.stage import OnsetStage
from stream_realign.config import Config
from stream_realign.config._align import sharing
from stream_realign.messages import Message, Quality, Template, Trial

_PLACED_WITHIN = 0.004  # seconds
_FOR_THE_NOISE = 30  # trials, from which today's filter is better than another setup's
_KEEP_EVERY = 1.0  # seconds of signal between good states, and so the most that a fault undoes


@dataclass(frozen=True)
class Estimate:
    """An epoch's `messages`, to be published at once, and what `learn` needs of it."""

    raw: RawEpoch
    messages: list[Message]
    scored: dict[str, Scored[Any]]  # by stage
    kept: bool = False  # whether it is a trial that counts, and was not rejected


def without_estimates(config: Config, raw: RawEpoch, reason: str) -> Iterator[Message]:
    """Yield the `score` and the `trial` that are owed for a marker that no engine has seen."""
    if config.classify and raw.condition in ("", config.classify.target, config.classify.other):
        yield score_of(raw)
    if raw.condition:
        yield _trial(raw, status="rejected", reason=reason)


def _trial(raw: RawEpoch, learned: bool = False, **fields: Any) -> Trial:
    return Trial(
        trial=raw.trial,
        condition=raw.condition,
        marker=raw.marker,
        time=raw.time,
        sample=raw.sample,
        fields=raw.fields,
        source=raw.source,
        block=raw.block,
        counted=raw.counted,
        learned=learned,
        **fields,
    )


class Analyses:
    """Runs the stages that the config asks for, and joins their results into messages."""

    def __init__(
        self, config: Config, intake: Intake, jobs: Jobs, epochs: EpochStore, learns: bool = True
    ) -> None:
        self.frozen = False
        self.counts: Counter[str] = Counter()  # trials by status
        self.dead: list[str] = []  # the channels that were missing from the last trial
        self.stages: dict[str, Stage[Any]] = {}
        names, align, layout = list(config.conditions), config.align, intake.plan.layout
        if align and layout and learns:
            self.stages["latency"] = LatencyStage(
                config, layout, intake.channels, tuple(intake.eog), jobs, epochs
            )
        if config.onsets:
            self.stages["onsets"] = OnsetStage(config.onsets, names, intake.onset_detector, jobs)
        if config.classify and align and layout:
            from stream_realign._classify.stage import ClassifyStage  # scipy.optimize is slow

            self.stages["classify"] = ClassifyStage(
                config.classify, align, layout, intake.channels, intake.rate, jobs
            )
        self._faults, self._channels = jobs.faults, intake.channels
        self._floor, self._epochs = intake.floor, epochs
        self._intake = intake
        self._lent: set[str] = set()  # conditions that are detected with another setup's template
        self._sharing = sharing(align.contrasts if align else [], names)
        self._versions = dict.fromkeys(names, 0)  # of each condition's template
        self._of_signal: dict[str, Any] = {
            "channels": intake.channels,
            "unit": "" if len(set(map(unit_name, intake.units))) > 1 else intake.units[0],
            "channel_units": intake.units,
            "channel_types": [channel.type for channel in intake.selection.details],
            "positions": {c.name: c.position for c in intake.selection.details if c.position},
        }
        self._good: dict[str, State] = {name: {} for name in self.stages}
        self._kept_at = -math.inf
        self._broken: set[str] = set()  # stages that could not be put back, and learn no more

    def would_preview(self, raw: RawEpoch, until: float) -> bool:
        """Return whether a partial epoch may be worth cutting."""
        return any(stage.would_preview(raw, until) for stage in self.stages.values())

    def estimate(self, raw: RawEpoch, to_be_learned: bool = True) -> Estimate:
        """Score an epoch, whole or partial, with models that have not seen it."""
        scored: dict[str, Scored[Any]] = {}
        whole = raw.until is None
        for name, stage in self.stages.items():
            if stage.covers(raw):
                try:
                    scored[name] = stage.estimate(raw) if whole else stage.preview(raw)
                except Exception as error:  # another package's estimator may raise anything
                    fault = self._faults.report(error, f"in trial {raw.trial}")
                    scored[name] = stage.unscored(raw, fault) if whole else Scored()
        results = list(scored.values())
        messages = [message for each in results for message in each.before]
        if not (whole and raw.condition):
            return Estimate(raw, messages, scored)
        for each in results:
            if each.missing is not None:
                self.dead = list(itertools.compress(self._channels, each.missing.tolist()))
        if reason := raw.reason or next((each.rejection for each in results if each.rejection), ""):
            self.counts["rejected" if raw.counted else "uncounted"] += 1
            return Estimate(raw, [*messages, _trial(raw, status="rejected", reason=reason)], scored)
        ready = next(each.ready for each in results if each.ready is not None)
        status = "ok" if ready else "calibrating"
        self.counts[status if raw.counted else "uncounted"] += 1
        fields = {name: value for each in results for name, value in each.fields.items()}
        learned = to_be_learned and raw.counted and not self.frozen
        messages += [_trial(raw, learned, status=status, **fields)]
        messages += [message for each in results for message in each.after]
        return Estimate(raw, messages, scored, kept=raw.counted)

    def keep(self, estimate: Estimate) -> None:
        """Keep an epoch for the final analysis. `learn` does this too."""
        for name, scored in estimate.scored.items():
            if scored.prepared is not None and estimate.raw.until is None and estimate.raw.counted:
                with self._faults.outlived(f"in keeping trial {estimate.raw.trial}"):
                    self.stages[name].keep(estimate.raw, scored.prepared)

    def learn(self, estimate: Estimate, defer_refits: bool = False) -> list[Message]:
        """Learn the epoch that was last estimated, and return the summaries that have changed."""
        raw = estimate.raw
        if raw.until is not None or not raw.counted:
            return []
        self.keep(estimate)
        context = TrialContext(raw.trial, raw.time, defer_refits, self.frozen, not estimate.kept)
        where = f"in learning trial {raw.trial}"
        # Latencies go last, since the live detector of onsets is waiting for its thresholds.
        for name, scored in reversed(estimate.scored.items()):
            if scored.prepared is not None and name not in self._broken:
                with self._guarded(name, where):
                    self.stages[name].learn(raw, scored.prepared, context)
        messages = self._summaries([raw.condition] * estimate.kept, changed=not self.frozen)
        if raw.sample is not None:
            self._offer(self._own(messages), raw.sample, self._intake.epocher.wait + TO_LEARN)
        if raw.condition and not abs(raw.time - self._kept_at) < _KEEP_EVERY:
            self._kept_at = raw.time
            self._keep()
        return messages

    def conclude(self) -> list[Message]:
        """Make the final analysis, and return the summaries that it has changed."""
        changed: set[str] = set()
        self._epochs.place(self._floor.placings())
        self._keep()
        for name, stage in self.stages.items():
            with self._guarded(name, "in the last verdict"):
                changed.update(stage.conclude(self.frozen))
        summaries = self._summaries([c for c in self._versions if c in changed], not self.frozen)
        for stage in self.stages.values():
            with self._faults.outlived("in the final analysis"):
                summaries = stage.finalise(summaries)
        return summaries

    def obey(self, command: Command) -> list[Message]:
        """Reset, freeze or unfreeze."""
        if command.verb == "reset":
            messages = self._reset(command.name)
            self._lent -= {each.condition for each in _templates(messages) if not each.trials}
            self._offer(self._own(messages), self._intake.samples_seen, 2 * TO_LEARN, command)
            return messages
        self.set_frozen(command.verb == "freeze")
        return []

    def set_frozen(self, frozen: bool) -> None:
        """Stop or resume the learning of the calibration. The session's evidence always grows."""
        self.frozen = frozen
        for name, stage in self.stages.items():
            with self._guarded(name, "in freezing"):
                stage.set_frozen(frozen)
        self._keep()

    def take_revisions(self) -> list[Revision]:
        """Return, once each, the final estimates that have been made so far."""
        return [revision for stage in self.stages.values() for revision in stage.take_revisions()]

    def _reset(self, condition: str | None) -> list[Message]:
        """Forget a condition and those that share its model, or all, and withdraw the results."""
        names = [c for group in self._sharing for c in group if condition in (None, *group)]
        messages: list[Message] = []
        for name in names:
            self._versions[name] = version = self._versions[name] + 1
            messages += [Template(condition=name, version=version, trials=0, **self._of_signal)]
        if condition is None:
            self._broken.clear()
        for name, stage in self.stages.items():
            with self._guarded(name, "in a reset"):
                messages += stage.reset(names, condition is None)
        self._keep()
        # What the others' summaries had from a stage that they share has gone too.
        return messages + self._summaries([c for c in self._versions if c not in names], False)

    def announce(self) -> list[Message]:
        """Return what a loaded model knows."""
        messages = self._summaries(list(self._versions), changed=False)
        self._offer(self._own(messages), 0, 0.0)
        return messages

    def state(self) -> State:
        """Return the calibration and the session's evidence, as far as they are sound."""
        self._epochs.place(
            self._floor.placings(), _PLACED_WITHIN
        )  # for a final analysis after a crash
        self._keep()
        state = {"versions": as_array(self._versions)}
        for name, good in self._good.items():
            state |= nested(name, good)
        return state

    def restore(self, state: State, same_session: bool) -> None:
        """Take a calibration, and in the `same_session` its evidence too.

        A condition that it lacks stays as it is.
        """
        saved = from_array(state["versions"])
        self._lent -= set(saved)
        self._versions = {name: saved.get(name, now) for name, now in self._versions.items()}
        self._broken.clear()
        lacking = {key_name(group[0]) for group in self._sharing if group[0] not in saved}
        for name, stage in self.stages.items():
            if not part(name, state):
                continue
            kept = {k: v for k, v in save(stage).items() if _condition_in(k) in lacking}
            stage.clear()
            load(stage, kept, True)
            load(stage, part(name, state), same_session)
        self.set_frozen(self.frozen)

    def as_prior(self, own: bool = False) -> State:
        """Return the calibration as a prior, or this session's `own` trials."""
        prior: State = {}
        for name, stage in self.stages.items():
            prior |= nested(name, stage.as_prior(own))
        return prior

    def start_from(self, prior: State) -> None:
        """Calibrate anew from a prior. A condition that it lacks stays as it is."""
        self._broken.clear()
        for name, stage in self.stages.items():
            stage.start_from(part(name, prior))
        self.set_frozen(self.frozen)

    def detect_with(self, messages: list[Message]) -> None:
        """Search with the templates of another setup, until today's have learned the noise."""
        lent = [each for each in _templates(messages) if "matched_filter" in each.arrays]
        self._lent |= {each.condition for each in lent}
        self._offer(lent, 0, 0.0)

    def _own(self, messages: list[Message]) -> list[Template]:
        """Return the templates that the detector is to take."""
        templates = _templates(messages)
        if not self.frozen:
            self._lent -= {
                t.condition for t in templates if t.nave.get("average", 0) >= _FOR_THE_NOISE
            }
        return [each for each in templates if each.condition not in self._lent]

    def _offer(
        self, templates: list[Template], sample: float, later: float, reset: Command | None = None
    ) -> None:
        """Give the detector templates, for use from so many seconds after a sample."""
        if detector := self._intake.detector:
            detector.offer(templates, sample + later * self._intake.rate, reset)

    def _summaries(self, conditions: list[str], changed: bool) -> list[Message]:
        """Return these conditions' messages. A template that has `changed` gets a new version."""
        messages: list[Message] = []
        for condition in conditions:
            summary = Summary(condition)
            for name, stage in self.stages.items():
                with self._guarded(name, f"in the summary of {condition!r}"):
                    stage.describe(summary)
            if summary.template:
                self._versions[condition] += changed
                fields: dict[str, Any] = self._of_signal | summary.template
                fields |= self._intake.describe_envelope()
                fields |= {"condition": condition, "version": self._versions[condition]}
                messages += [Template(**fields, arrays=summary.arrays)]
            messages += [Quality(condition=condition, **summary.quality)] if summary.quality else []
            messages += summary.messages
        return messages

    def _keep(self) -> None:
        for name in self.stages.keys() - self._broken:
            with self._guarded(name, "in saving the model"):
                self._good[name] = save(self.stages[name])

    @contextmanager
    def _guarded(self, name: str, where: str) -> Iterator[None]:
        """A fault may leave a stage half changed, and it must then be neither used nor saved."""
        try:
            yield
        except Exception as error:
            stage, outcome = self.stages[name], "the model was put back to its last good state"
            try:
                stage.clear()
                load(stage, self._good[name], True)
            except Exception:
                stage.clear()
                self._broken.add(name)
                outcome = "learning has stopped. The last good model is kept: use `run --resume`"
            self._faults.report(error, where, outcome)


def _templates(messages: list[Message]) -> list[Template]:
    return [each for each in messages if isinstance(each, Template)]


def _condition_in(path: str) -> str | None:
    """Return the condition to which a stage's saved array belongs, if it belongs to one."""
    steps = pairwise(path.split("/"))
    return next((name for holder, name in steps if holder in ("groups", "conditions")), None)
