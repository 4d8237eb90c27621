"""The quick part of the engine: samples, markers and commands in; events and epochs out."""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from stream_realign._acquisition.channels.monitor import ChannelMonitor
from stream_realign._acquisition.channels.selection import (
    ModelChannels,
    require_within_limits,
    select_channels,
    unique_names,
)
from stream_realign._acquisition.clock.counter import LOOK, SampleCounter
from stream_realign._acquisition.clock.floor import Floor
from stream_realign._acquisition.epocher import Epocher
from stream_realign._acquisition.front_end import BLOCK, FrontEnd
from stream_realign._acquisition.marker_channel import MarkerChannel
from stream_realign._acquisition.marker_sorter import MarkerSorter
from stream_realign._acquisition.plan import make_plan
from stream_realign._acquisition.steering import Standing, Steering
from stream_realign._acquisition.trigger import Edge, describe_falls
from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.state import State
from stream_realign._channels import Channel
from stream_realign._commands import Command
from stream_realign._detection.detector import Detector, GivenTemplates
from stream_realign._errors import UserError
from stream_realign._labels import Fields
from stream_realign._onsets.detector import OnsetDetector
from stream_realign._signal.envelope import mains_harmonics
from stream_realign.config import Config
from stream_realign.messages import Detection, Onset

_LONGEST_DELAY = 1.0  # seconds: a larger `markers.offset` mends a clock, and is no display's delay
_AHEAD = 1.0  # seconds by which the signal may lag behind a command that is carried out

Event = Onset | Detection | RawEpoch | Command


class Intake:
    """Joins the front end, the triggers, the channels' health, the thresholds and the epocher.

    It does nothing slow, and nothing at all until what a method returns is iterated.
    """

    def __init__(
        self,
        config: Config,
        channels: Sequence[str | Channel],
        rate: float,
        unit: str = "",
        model: ModelChannels | None = None,
        given: GivenTemplates | None = None,
    ) -> None:
        require_within_limits(len(channels), rate)
        self.described = [c if isinstance(c, Channel) else Channel(c) for c in channels]
        self.selection = select_channels(self.described, config.signal, config.markers, model=model)
        self.channels = [channel.name for channel in self.selection.details]
        self.rate, picked = rate, self.selection.picked  # the rate is nominal
        self.units = [channel.unit or unit for channel in self.selection.details]
        self.plan = plan = make_plan(config, rate, self.units)
        if given and given.band and plan.band:
            self.plan = plan = replace(plan, band=given.band)
        times_the_potential = config.align and config.align.feature == "potential"
        self.eog = self.selection.eog if times_the_potential else {}
        self.front = FrontEnd(
            rate, len(picked), plan.history, plan.potential_rate, plan.band, len(self.eog)
        )
        self._counter, self.floor = SampleCounter(), Floor(self.front.clock, rate)
        self.epocher = Epocher(config, plan, self.front, self.floor, rate)
        self.onset_detector = OnsetDetector(config.onsets, self.front, self.channels, rate)
        self.monitor = ChannelMonitor(self.selection, plan, rate)
        self.detector: Detector | None = None
        if config.detect:
            monitor = ChannelMonitor(self.selection, plan, rate, self.monitor)
            templates = given.latest if given else None
            self.detector = Detector(
                config, self.front, monitor, self.channels, rate, plan.band, templates
            )
        self._for_status = ChannelMonitor(self.selection, plan, rate, self.monitor)
        self._judged_at = 0  # by that one, in samples
        self.markers = MarkerSorter(config, plan, rate)
        self.steering = Steering()
        self._config, self._width = config, len(channels)
        self._picked = None if picked == list(range(len(channels))) else np.array(picked)
        names = unique_names([channel.name for channel in self.described], len(channels))
        self._triggers = {
            i: MarkerChannel(names[i], rate, config.markers, self.markers.match)
            for i in self.selection.triggers
        }
        self._unreferenced: tuple[list[int], Array] | None = None  # noisy, with their weights
        self.front.advance(np.zeros((0, len(picked)), np.float32), np.zeros(0), math.inf)

    @property
    def samples_seen(self) -> int:
        return self.front.clock.count

    @property
    def standing(self) -> Standing:
        """How the session stands for a marker that comes now."""
        return self.steering.standing_at(self.front.clock.latest + _AHEAD)

    def pending(self) -> list[RawEpoch]:
        """Return the trials whose windows are not yet complete."""
        return [raw for raw in self.epocher.waiting() if raw.trial]

    def warnings(self) -> list[str | None]:
        """Return what `status` should say of the markers and their timing."""
        of_detector = self.detector.warnings() if self.detector else []
        return [
            self.markers.describe_labels(),
            describe_falls(each.trigger for each in self._triggers.values()),
            *self.markers.warnings(),
            *self.floor.warnings(),
            self.epocher.nearby.warning(),
            self.front.unpaired,
            *of_detector,
        ]

    def bad_channels(self) -> dict[str, str]:
        """Return the electrodes that look bad now. Another thread may ask. No result changes."""
        if self.samples_seen - self._judged_at >= self.rate / 2:
            self._judged_at = self.samples_seen
            self._for_status.judge_lately(self.front, self.rate, 0.5)
        no_electrodes = self.monitor.no_electrodes()
        return {n: why for n, why in self._for_status.left_out().items() if n not in no_electrodes}

    def monitors(self) -> list[ChannelMonitor]:
        return [self.monitor, *([self.detector.monitor] if self.detector else [])]

    def adopt(self, listed: Collection[str], noise: State) -> None:
        """Take from a saved model which channels it insists on, and their usual noise."""
        self.selection.listed.update(listed)
        for monitor in (*self.monitors(), self._for_status):
            monitor.adopt(listed, noise)

    def describe_envelope(self) -> dict[str, Any]:
        """Return the fields of `template` that say how the envelope is made at present."""
        if not (band := self.plan.band):
            return {}
        state = self.front.broadband
        reference = self.front.filters.reference
        if reference in ("average", "none"):
            reference = "average" if state.averaging[0] else "none"
        return {
            "band": band.band,
            "notches": mains_harmonics(band, self.rate),
            "reference": reference,
            "unreferenced": list(compress(self.channels, state.in_reference == 0)),
        }

    def push_samples(self, samples: Array, stamps: Array) -> Iterator[Event]:
        """Take (time, channels) and their stamps."""
        if (
            samples.ndim != 2
            or samples.shape[1] != self._width
            or stamps.shape != samples.shape[:1]
        ):
            raise UserError(
                f"Expected samples of shape (time, {self._width}) and one stamp for each, "
                f"but got shapes {samples.shape} and {stamps.shape}."
            )
        # What is to be done once the clock has so many samples: a loss, or a trigger's event.
        stops: list[tuple[int, int, Edge | int]] = []
        if self._counter.counts:
            stops += [(sample, self._width, n) for sample, n in self._counter.losses(samples)]
        for column, trigger in self._triggers.items():
            stops += [(e.known_at + 1, column, e) for e in trigger.edges(samples[:, column])]
        eog = np.ascontiguousarray(samples[:, list(self.eog.values())], "f") if self.eog else None
        if self._picked is not None:
            samples = samples.take(self._picked, axis=1)
        samples = np.ascontiguousarray(samples, np.float32)
        stamps = np.ascontiguousarray(stamps, np.float64)
        self.epocher.stamps.see(stamps)
        for count, column, stop in sorted(stops):
            rows = count - self.samples_seen
            yield from self._run(samples[:rows], stamps[:rows], eog)
            samples, stamps = samples[rows:], stamps[rows:]
            eog = None if eog is None else eog[rows:]
            if isinstance(stop, Edge):
                yield from self._take_edge(column, stop)
            else:
                self.front.clock.skip(stop, stamps[0])
        yield from self._run(samples, stamps, eog)
        yield from self._due_commands()

    def push_marker(
        self,
        label: str,
        time: float,
        sender: Hashable = None,
        fields: Fields | None = None,
        source: str | None = None,
    ) -> Iterator[Event]:
        """Take one marker, unless another `sender` has reported it. A late one is cut at once."""
        marker = RawEpoch(0, "", label, float(time), fields=fields or {}, source=source)
        yield from self._take_marker(marker, sender)
        yield from self._due_commands()

    def push_command(self, command: Command, at_once: bool = False) -> Iterator[Command]:
        """Take a command that is no marker. It waits for earlier trials, or acts `at_once`."""
        offset = self._config.markers.offset
        time = command.time + offset * (abs(offset) < _LONGEST_DELAY)
        self._hold_command(command._replace(time=time))
        return self._release(time) if at_once else self._due_commands()

    def succeed(self, earlier: "Intake") -> None:
        """Take the trial count and the waiting markers of an intake whose signal has ended."""
        self.markers.succeed(earlier.markers)
        self.steering = earlier.steering
        for raw in earlier.epocher.waiting():
            self._hold_epoch(replace(raw, sample=None))

    def end(self, reason: str) -> Iterator[Event]:
        """End the signal here: cut what is complete, and reject what is not, for this reason."""
        for column, trigger in self._triggers.items():
            for edge in trigger.last_edges():
                yield from self._take_edge(column, edge)
        self.floor.read()
        self.front.clock.interrupt()
        if self.detector:
            self.detector.interrupt()
        yield from self.give_up(math.inf, reason)

    def give_up(self, until: float, reason: str) -> Iterator[Event]:
        """Stop waiting for the windows that should have been complete by `until`."""
        yield from self._checked(self.epocher.give_up(until, reason))
        yield from self._release(self.epocher.first_waiting())

    def _take_marker(self, marker: RawEpoch, sender: Hashable) -> Iterator[Event]:
        """Take a marker. One from a trigger channel has a `sample`, and its time is a guess."""
        meaning = self.markers.take(marker, sender)
        if meaning.unmatched_at is not None:
            self.epocher.nearby.note_unmatched(meaning.unmatched_at)
        for command in meaning.commands:
            self._hold_command(command)
        if meaning.epoch and meaning.epoch.reason:
            yield meaning.epoch
        elif meaning.epoch:
            self._hold_epoch(meaning.epoch)
            yield from self._complete()

    def _hold_epoch(self, raw: RawEpoch) -> None:
        self.epocher.hold(raw)
        # A response follows the brain's timing, so as a neighbour it would take the P3 along.
        if not self.markers.is_response(raw.marker):
            self.epocher.nearby.add(raw)

    def _hold_command(self, command: Command) -> None:
        self.steering.hold(command)
        if self.detector:
            self.detector.note(command)

    def _take_edge(self, column: int, edge: Edge) -> Iterator[Event]:
        time = self.front.clock.time_of(edge.sample)
        marker = RawEpoch(0, "", edge.label, time, sample=edge.sample)
        return self._take_marker(marker, ("channel", column))

    def _run(self, samples: Array, stamps: Array, eog: Array | None) -> Iterator[Event]:
        front, onset_detector, behaviour = self.front, self.onset_detector, self.monitor.behaviour
        floor = self.floor
        detector = self.detector
        while len(stamps):
            until = self.epocher.due
            seen, was_running = front.clock.count, front.clock.running
            size = onset_detector.limit(min(BLOCK, behaviour.limit(seen), floor.due - seen))
            if detector:
                size = min(size, detector.due - seen)
            block, times = samples, stamps
            if size < len(stamps):
                block, times = samples[:size], stamps[:size]
            if behaviour.columns:
                block = self.monitor.blank_samples(block)
            taken, stopped, found = front.advance(block, times, until, eog)
            front.clock.has_counter = LOOK < seen + taken < self._counter.until
            if seen + taken > behaviour.start:
                behaviour.see(samples[:taken], seen)
            if detector:
                yield from detector.scan(front.jumps(taken), self.epocher.bad_spans.reason)
            if found:
                noisy = [onset_detector.channels[c] for c in self.monitor.quality.lasting]
                onsets = onset_detector.onsets(found, self.pending())
                yield from (onset for onset in onsets if onset.channel not in noisy)
            if stopped:
                ends = front.clock.note_break()
                if ends and detector:
                    detector.interrupt()
                if ends and ends[1] < ends[0]:
                    if was_running:  # else `end` settled them, and any since are new
                        yield from self._checked(self.epocher.drop_old_markers(ends[0]))
                        if front.clock.latest < ends[0] - 1:
                            yield from self._release(ends[0] + _AHEAD)
                    self.steering.forget_times()
                    if front.clock.latest < ends[0] - 1:
                        front.clock.forget_segments_after(front.clock.latest)
                yield from self._complete()
            if seen + taken == floor.due:
                floor.read()
            if taken == len(stamps):
                return
            samples, stamps = samples[taken:], stamps[taken:]
            eog = None if eog is None else eog[taken:]

    def _checked(self, epochs: Iterable[RawEpoch]) -> Iterator[Event]:
        """Yield each epoch after the commands that came before its marker."""
        for raw in epochs:
            if raw.until is None:
                yield from self._release(raw.time)
            elif self.steering.resets_before(raw.time):  # its model is about to be forgotten
                continue
            if not raw.reason:
                self.monitor.blank_epoch(raw)
            yield self.steering.placed(raw)

    def _complete(self) -> Iterator[Event]:
        for event in self._checked(self.epocher.complete()):
            yield event
            if isinstance(event, RawEpoch) and event.trial and event.until is None:
                self._update_detector(event.trial)

    def _due_commands(self) -> Iterator[Command]:
        """Yield the commands before which no trial is left. A trigger may be yet to be seen."""
        if self.steering.waiting:
            reached = self.front.clock.latest + (0 if self._triggers else _AHEAD)
            yield from self._release(min(reached, self.epocher.first_waiting()))

    def _release(self, until: float) -> Iterator[Command]:
        for command in self.steering.release(until):
            if command.verb in ("reset", "freeze", "unfreeze"):
                yield command

    def _update_detector(self, trial: int) -> None:
        """Let new thresholds take effect, and keep noisy channels out of the common average."""
        weights = self.front.broadband.in_reference
        if self._unreferenced:
            weights[self._unreferenced[0]], self._unreferenced = self._unreferenced[1], None
        self.onset_detector.take_over(trial)
        if noisy := self.monitor.quality.lasting:
            self._unreferenced = noisy, weights[noisy]
            weights[noisy] = 0
