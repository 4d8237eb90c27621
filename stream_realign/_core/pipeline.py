"""The engine as this package drives it: `analyze`, the live service, and the public `Engine`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stream_realign._acquisition.channels.selection import (
    ModelChannels,
    describe_left_out,
    select_channels,
)
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import Jobs, Submit, run_inline
from stream_realign._base.state import State, as_array, from_array, nested, part, save
from stream_realign._channels import Channel, places_by_name
from stream_realign._commands import Command, Verb
from stream_realign._core import compatibility
from stream_realign._core.analyses import Analyses
from stream_realign._core.intake import Event, Intake
from stream_realign._core.model_file import LOG_MISSING
from stream_realign._core.settings import parse_config, require_condition
from stream_realign._detection.detector import GivenTemplates
from stream_realign._errors import Faults, UserError
from stream_realign._labels import Fields
from stream_realign._latency.kept import EpochStore
from stream_realign._validation import listing
from stream_realign.config import Config
from stream_realign.messages import Message

_RATE_TOLERANCE = 0.02
_LATE = 5.0  # seconds of late stamps before they are reported
_OUTCOMES = "ok", "calibrating", "rejected", "uncounted"
POOLED = "pooled"  # the part of a pool's state that the stages start from


class Pipeline:
    """The `intake` cuts epochs; the `analyses` estimate and then learn each one.

    `push_samples`, `push_marker` and `finish` do both in turn. The live service gives each of the
    two a thread of its own.
    """

    def __init__(
        self,
        config: Config | dict[str, Any],
        channels: Sequence[str | Channel],
        rate: float,
        unit: str = "",
        submit: Submit = run_inline,
        epochs: EpochStore | None = None,
        given: GivenTemplates | None = None,
    ) -> None:
        """With `given` templates it only detects, and its config has no other analysis."""
        self.config, self.faults, self._unit = parse_config(config), Faults(), unit
        self.notes: list[str] = []  # what the user should know of a loaded model
        self.epochs = epochs or EpochStore()  # for the final analysis
        self._jobs = Jobs(submit, self.faults)
        model = given.channels if given else None
        self.intake = Intake(self.config, channels, float(rate), unit, model, given)
        self.analyses = Analyses(self.config, self.intake, self._jobs, self.epochs, not given)
        if given and model:
            places = places_by_name(self.intake.channels, list(model.analysed))
            noise = {n: np.where(places < 0, np.nan, a[:, places]) for n, a in given.noise.items()}
            self.intake.adopt(model.listed, noise)

    def push_samples(self, samples: ArrayLike, stamps: ArrayLike) -> list[Message]:
        return self.drive(self.intake.push_samples(np.asarray(samples), np.asarray(stamps)))

    def push_marker(
        self, label: str, time: float, fields: Fields | None = None, source: str | None = None
    ) -> list[Message]:
        return self.drive(self.intake.push_marker(label, time, None, fields, source))

    def push_command(self, command: Command) -> list[Message]:
        return self.drive(self.intake.push_command(command))

    def command_now(self, verb: Verb, condition: str | None = None) -> list[Message]:
        """Give a command at the last sample. Open trials are not worth waiting for in a reset."""
        require_condition(self.config, condition)
        now = self.intake.front.clock.latest if self.intake.samples_seen else -math.inf
        at_once = verb == "reset"
        return self.drive(self.intake.push_command(Command(now, verb, condition), at_once))

    def finish(self, reason: str = "the signal ended in the window") -> list[Message]:
        return self.interrupt(reason) + self.analyses.conclude()

    def interrupt(self, reason: str) -> list[Message]:
        """Note that the next sample does not follow the last, and settle the markers so far."""
        return self.drive(self.intake.end(reason))

    def status_fields(self) -> dict[str, Any]:
        """Return the fields of `status` that the engine knows. Any thread may ask."""
        intake, analyses = self.intake, self.analyses
        clock, nominal = intake.front.clock, intake.rate
        unmatched = dict(intake.markers.unmatched)
        warnings = [intake.epocher.stamps.problem or intake.epocher.stamps.mismatch]
        if clock.count > 5 * nominal and abs(clock.rate / nominal - 1) > _RATE_TOLERANCE:
            warnings.append(
                f"the signal comes at {clock.rate:.1f} Hz, not the {nominal:g} Hz it declares"
            )
        if clock.running and clock.late_for > _LATE and not clock.counted:
            warnings.append(
                f"the signal's stamps have been late for {clock.late_for:.0f} s, as on a congested "
                "link. Its samples are timed by counting, which is wrong if any were lost"
            )
        for_now = {name: why for m in intake.monitors() for name, why in m.left_out().items()}
        strange = intake.monitor.no_electrodes()
        left_out = intake.selection.left_out | for_now
        warnings.append(describe_left_out(intake.selection.left_out | strange))
        spells = intake.monitor.describe_spells()
        if intake.detector and not spells:
            spells = intake.detector.monitor.describe_spells("checks")
        warnings.append(spells)
        if not intake.selection.brain:
            used = listing(intake.channels)
            warnings.append(f"the signal has no brain channel, so these are analysed: {used}")
        warnings += [*self.notes, self.faults.warning]
        warnings += [each for stage in analyses.stages.values() for each in stage.warnings()]
        if dead := [name for name in analyses.dead if name not in for_now]:
            warnings.append(f"flat or NaN in the last trial, and not relied on: {listing(dead)}")
            if len(dead) + len(for_now) < len(intake.channels):
                left_out |= dict.fromkeys(dead, "it was flat or NaN in the last trial")
        warnings += intake.warnings()
        counts = {
            "samples": clock.count,
            "trials": intake.markers.trials,
            "pending": len(intake.pending()),
        }
        counts |= {status: analyses.counts[status] for status in _OUTCOMES}
        counts |= {"detections": intake.detector.count} if intake.detector else {}
        label, time = intake.markers.last or (None, math.nan)
        since = clock.latest - time if clock.count else math.nan
        return {
            "rate": clock.rate if clock.count > nominal else None,
            "timing_sd": intake.floor.timing_sd,
            "counts": counts
            | {
                "unmatched": sum(unmatched.values()),
                "gaps": clock.gaps,
                "duplicates": intake.markers.duplicates.count,
            },
            "unmatched": unmatched,
            **intake.standing._asdict(),
            "channels": [name for name in intake.channels if name not in left_out],
            "left_out": left_out,
            "bad_channels": intake.bad_channels(),
            "last_marker": label,
            "since_marker": max(since, 0.0) if math.isfinite(since) else None,
            "warnings": [warning for warning in warnings if warning],
        }

    def state(self) -> State:
        """Return the calibration and the session's evidence, with what they depend on."""
        selection = self.intake.selection
        chosen = {"listed": sorted(selection.listed), "left_out": list(selection.left_out)}
        state = {"about": as_array(self._about(self.intake.channels) | chosen)}
        return state | nested("noise", save(self.intake.monitor.quality)) | self.analyses.state()

    def misfit(self, state: State) -> str:
        """Name whatever keeps a saved model from being used here as it is."""
        about, config = from_array(state["about"]), self.config
        model = model_channels(about)
        chosen = select_channels(self.intake.described, config.signal, config.markers, model=model)
        return compatibility.differences(about, self._about([c.name for c in chosen.details]))

    def restore(self, state: State, same_session: bool) -> None:
        """Take a saved calibration; its evidence only to continue the `same_session`.

        No other thread may be using the intake meanwhile.
        """
        self.notes = [from_array(state[LOG_MISSING])] if LOG_MISSING in state else []
        misfit = self._why_only_a_prior(state)
        if misfit and same_session:
            raise UserError(
                f"The model does not fit: {misfit}. "
                "Use the stream and config that it was made with, or calibrate anew."
            )
        if misfit:
            return self.start_from(state)
        model, old = model_channels(from_array(state["about"])), self.intake
        if model.analysed != old.channels:
            self.intake = Intake(self.config, old.described, old.rate, self._unit, model)
            self.intake.succeed(old)
            frozen, counts = self.analyses.frozen, self.analyses.counts
            self.analyses = Analyses(self.config, self.intake, self._jobs, self.epochs)
            self.analyses.frozen, self.analyses.counts = frozen, counts
        if not self.intake.samples_seen:  # else it has judged the channels for itself
            self.intake.adopt(model.listed, part("noise", state))
        self.analyses.restore(state, same_session)
        return self.intake.onset_detector.take_over(None)

    @classmethod
    def saved_as(cls, state: State, same_session: bool) -> "Pipeline":
        """Return the engine that saved a model, as far as the model tells."""
        fit, config = (about := from_array(state["about"]))["fit"], compatibility.config_of(about)
        engine = cls(config, fit["channels"], fit["rate"], fit["unit"])
        engine.analyses.restore(state, same_session)
        engine.intake.onset_detector.take_over(None)
        return engine

    def start_from(self, state: State) -> None:
        """Take as a prior a pool, or a model of other channels, another rate or other settings."""
        about, pooled = from_array(state["about"]), part(POOLED, state)
        present, misfit = self._about(self.intake.channels), self._why_only_a_prior(state)
        if reason := compatibility.why_no_prior(about, present, misfit):
            raise UserError(
                f"The model does not fit: {reason}. Calibrate anew, or use another model."
            )
        self.analyses.start_from(
            pooled or self.saved_as(state, same_session=False).analyses.as_prior()
        )
        self.detect_with(state)
        self.notes += compatibility.prior_notes(about, present, "" if pooled else misfit)

    def detect_with(self, state: State) -> None:
        """A model of another setup is only a prior for latencies, but its filters still detect."""
        if self.config.detect and not part(POOLED, state) and self.misfit(state):
            self.analyses.detect_with(self.saved_as(state, same_session=True).analyses.announce())

    def _why_only_a_prior(self, state: State) -> str:
        return "it is a pool" if part(POOLED, state) else self.misfit(state)

    def drive(self, events: Iterable[Event]) -> list[Message]:
        """Intake and analyses take turns here, so no partial epoch need be cut in vain."""
        self.intake.epocher.is_wanted = self.analyses.would_preview
        messages: list[Message] = []
        for event in events:
            if isinstance(event, RawEpoch):
                estimate = self.analyses.estimate(event)
                messages += estimate.messages + self.analyses.learn(estimate)
            elif isinstance(event, Command):
                messages += self.analyses.obey(event)
            else:
                messages.append(event)
        return messages

    def _about(self, channels: list[str]) -> dict[str, Any]:
        return compatibility.describe(self.config, channels, self.intake.rate, self._unit)


def model_channels(about: dict[str, Any]) -> ModelChannels:
    return ModelChannels(about["fit"]["channels"], about["listed"], about["left_out"])
