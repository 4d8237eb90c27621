"""Finding responses in the intake's continuous signal, with no markers, from `template` messages.

The detector knows nothing that a subscriber does not. It runs beside the samples, while learning
may run on another thread, so a new template takes effect at a sample that is fixed in advance.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stream_realign._acquisition.channels.monitor import ChannelMonitor
from stream_realign._acquisition.channels.selection import ModelChannels
from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._acquisition.front_end import FrontEnd
from stream_realign._arrays import Array
from stream_realign._base.state import State
from stream_realign._channels import places_by_name
from stream_realign._commands import Command
from stream_realign._detection.decision import (
    LOOKS,
    Decider,
    Decision,
    Sought,
    threshold_for,
    vouched_for,
)
from stream_realign._detection.noise_level import NoiseLevel
from stream_realign._detection.recent_signal import RecentSignal
from stream_realign._validation import listing
from stream_realign.config import Config, Onsets
from stream_realign.config._align import sharing
from stream_realign.messages import Detection, Template

_LOOK_EVERY = 0.25  # seconds between looks at the channels, and for new templates
TO_LEARN = 1.0  # seconds that learning has, from a trial's cut until its template takes effect


@dataclass(frozen=True)
class GivenTemplates:
    """What an engine with nothing to learn detects with. Any thread may change `latest`."""

    latest: dict[str, Template] = field(default_factory=dict)  # by condition
    band: Onsets | None = None  # the settings of the envelope
    channels: ModelChannels | None = None
    noise: State = field(default_factory=dict)  # the usual noise of those channels


@dataclass(frozen=True)
class _Searched:
    template: Template
    sought: list[Sought]

    @classmethod
    def of(cls, template: Template) -> "_Searched | None":
        has_filter = "matched_filter" in template.arrays
        return cls(template, Sought.of_template(template)) if has_filter else None


class _Offer(NamedTuple):
    due: float  # the sample from which it holds
    searched: dict[str, _Searched | None]
    reset: Command | None  # that these templates come from


class Detector:
    """Call `scan` after each block of samples, and let no block pass the sample that is `due`."""

    def __init__(
        self,
        config: Config,
        front: FrontEnd,
        monitor: ChannelMonitor,
        channels: list[str],
        rate: float,
        band: Onsets | None,
        given: Mapping[str, Template] | None = None,
    ) -> None:
        assert config.align
        assert config.detect
        self.monitor = monitor
        self._interval = round(_LOOK_EVERY * rate) or 1
        self.due = self._interval
        self.count = 0
        self._false_alarms = config.detect.false_alarms
        self._conditions = list(config.conditions)
        self._feature = config.align.feature
        self._band = band.band if band else None
        self._front = front
        self._track = front.envelope if self._feature == "envelope" else front.potential
        self._channels = channels
        self._rate = rate
        self._given = given

        self._offers: deque[_Offer] = deque()
        self._resets: list[Command] = []  # whose empty templates have yet to take effect
        self._sharing = sharing(config.align.contrasts, self._conditions)
        self._searched: dict[str, _Searched] = {}
        self._bad: list[int] = []
        self._weights: Array | None = None  # (filters, taps, channels)
        self._thresholds = np.zeros(0)
        self._problem: str | None = None
        self._has_searched = False
        self._signal: RecentSignal | None = None
        self._noise: dict[str, NoiseLevel] = {}
        self._decider = Decider()

    def offer(self, templates: Iterable[Template], due: float, reset: Command | None) -> None:
        """Take templates from a sample on. One without a filter ends its condition's search."""
        if searched := {each.condition: _Searched.of(each) for each in templates}:
            self._offers.append(_Offer(due, searched, reset))

    def note(self, command: Command) -> None:
        """A reset holds from its time, though it is carried out later."""
        if command.verb == "reset" and math.isfinite(command.time):
            self._resets.append(command)

    def interrupt(self) -> None:
        """Note that the signal has had a gap."""
        self._decider.restart()
        if self._signal:
            self._signal.forget()
        for noise in self._noise.values():
            noise.restart()

    def warnings(self) -> list[str | None]:
        """Any thread may ask."""
        rests = [each.template.rest for each in self._searched.values()]
        if not rests or 2 * self._false_alarms >= (fewest := vouched_for(min(rests))):
            return [self._problem]
        short = (
            f"the calibration's {min(rests):.0f} s of rest cannot show fewer than {fewest:.2g} "
            f"false alarms a minute. For the {self._false_alarms:g} that are asked for, the "
            "threshold errs towards fewer"
        )
        return [self._problem, short]

    def never_searched(self) -> str | None:
        """Say what has kept the detector from all of the signal so far, if anything has."""
        return None if self._has_searched else self._problem

    def scan(
        self, jumps: Array, is_bad_span: Callable[[float, float], object]
    ) -> Iterator[Detection]:
        """Score the new samples. `jumps` are those that may not follow from the one before."""
        if self._signal and self._weights is not None:
            self._signal.pass_over(jumps)
            for decision in self._decide(self._signal, self._weights):
                detection = self._detection(decision, self._signal)
                read = (self._weights.shape[1] + self._signal.reach) / self._signal.rate
                now = self._front.clock.time_of(self._signal.last_needed_for(decision.sample))
                if is_bad_span(now - read, now):
                    continue
                if not self._was_reset(detection.condition, now):
                    self.count += 1
                    yield detection
        if self._front.clock.count >= self.due:
            self.due += self._interval
            self._look()

    def _decide(self, signal: RecentSignal, weights: Array) -> Iterator[Decision]:
        scores = signal.scores(weights)
        if not len(scores):
            return
        for place, (name, searched) in enumerate(self._searched.items()):
            own = slice(LOOKS * place, LOOKS * (place + 1))
            scores[:, own] = self._noise[name].scaled(scores[:, own], searched.template.roughness)
        sought = [one for each in self._searched.values() for one in each.sought]
        yield from self._decider.push(scores, signal.next - len(scores), sought, self._thresholds)

    def _was_reset(self, condition: str, time: float) -> bool:
        names = next(group for group in self._sharing if condition in group)
        return any(each.name in (None, *names) and each.time <= time for each in self._resets)

    def _detection(self, decision: Decision, signal: RecentSignal) -> Detection:
        names = list(self._searched)
        name = names[decision.condition]
        deciding = signal.last_needed_for(decision.sample)
        decided = self._front.clock.time_of(deciding)
        return Detection(
            condition=name,
            time=decided + (signal.position_of(decision.peak) - deciding) / self._rate,
            decided=decided,
            score=decision.score,
            threshold=float(self._thresholds[LOOKS * decision.condition]),
            version=self._searched[name].template.version,
            probabilities=dict(zip(names, decision.probabilities.tolist(), strict=True)),
        )

    def _look(self) -> None:
        """Judge the channels, and take the templates that are due."""
        bad = self.monitor.judge_lately(self._front, self._rate, _LOOK_EVERY)
        searched = self._due_templates()
        same_conditions = searched.keys() == self._searched.keys()
        is_same = same_conditions and all(searched[n] is self._searched[n] for n in searched)
        if is_same and bad == self._bad:
            return
        if not same_conditions:
            self._decider.restart()
        self._searched = searched
        self._bad = bad
        self._prepare()

    def _due_templates(self) -> dict[str, _Searched]:
        searched: dict[str, _Searched | None] = dict(self._searched)
        for name, template in dict(self._given or {}).items():
            if not (present := searched.get(name)) or present.template is not template:
                searched[name] = _Searched.of(template)
                if template.reference in ("average", "none"):
                    self._take_reference(template)
        while self._offers and self._offers[0].due <= self._front.clock.count:
            offer = self._offers.popleft()
            searched |= offer.searched
            self._resets = [each for each in self._resets if each != offer.reset]

        found = {name: each for name in self._conditions if (each := searched.get(name))}
        rate = next((each.template.rate for each in found.values()), None)
        return {name: each for name, each in found.items() if each.template.rate == rate}

    def _take_reference(self, template: Template) -> None:
        state = self._front.broadband
        state.averaging[0] = template.reference == "average"
        state.in_reference[:] = [name not in template.unreferenced for name in self._channels]

    def _prepare(self) -> None:
        """Put the filters on the good channels of this signal, and set their thresholds."""
        searched = list(self._searched.values())
        self._problem = next(filter(None, (self._why_not(s.template) for s in searched)), None)
        if self._problem or not searched:
            self._weights = None
            self._signal = None
            self.interrupt()
            return

        self._has_searched = True
        rate = searched[0].template.rate
        assert rate
        filters = [(each.template, one.weights) for each in searched for one in each.sought]
        taps = max(len(weights) for _, weights in filters)
        self._weights = np.zeros((len(filters), taps, len(self._channels)), np.float32)
        for placed, (template, weights) in zip(self._weights, filters, strict=True):
            places = self._places(template)
            placed[taps - len(weights) :, places[places >= 0]] = _without(
                weights, places < 0, template
            )
        for name in self._searched:
            self._noise.setdefault(name, NoiseLevel(rate)).restart()

        asked = self._false_alarms, len(searched)
        own = [threshold_for(s.template.noise_rate or 0, s.template.rest, *asked) for s in searched]
        self._thresholds = np.repeat(own, LOOKS)
        if not self._signal or self._signal.rate != rate:
            self._signal = RecentSignal(self._track, self._front.clock, self._rate, rate)
            self._decider = Decider()

    def _places(self, template: Template) -> Array:
        """Return each of a template's channels among the good ones here, or -1."""
        places = places_by_name(template.channels, self._channels)
        return np.where(np.isin(places, self._bad), -1, places)

    def _why_not(self, template: Template) -> str | None:
        if template.feature != self._feature:
            return (
                f"nothing is detected: the templates are of the {template.feature}, unlike `align`"
            )
        if self._feature == "envelope" and template.band not in (None, self._band):
            return f"nothing is detected: the templates need `onsets.band` {template.band}"
        is_used = template.arrays["matched_filter"].any(axis=1)
        lacking = is_used & (self._places(template) < 0)
        if 2 * lacking.sum() > is_used.sum():
            names = listing(np.array(template.channels)[lacking].tolist())
            return (
                f"nothing is detected while most of the channels are absent, flat or bad: {names}"
            )
        return None


def _without(weights: Array, missing: Array, template: Template) -> Array:
    """Return the weights, (taps, channels), that predict the missing channels from the others."""
    mended = weights.copy()
    if (missing & weights.any(axis=0)).any() and "patterns" in template.arrays:
        donors, matrix = repair_matrix(template.arrays["patterns"].T[None], missing)
        mended[:, donors] += weights[:, missing] @ matrix.T
    return mended[:, ~missing]
