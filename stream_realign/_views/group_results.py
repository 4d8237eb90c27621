"""What a study shows. Each person counts once, however many sessions they had."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_realign._adapters.files.bids import entities
from stream_realign._arrays import Array
from stream_realign._channels import common_channels, places_by_name, unit_name
from stream_realign._views.averages import Averages, averages_of
from stream_realign._views.session_view import ConditionView, SessionView
from stream_realign.messages import Network, Quality

MEASURES = "peak", "jitter", "amplitude", "area_latency", "mean_amplitude"
_LEVEL = 0.9


def person_of(session: str) -> str:
    """Only BIDS names say that two sessions are one person's."""
    person = entities(Path(session)).get("sub")
    return f"sub-{person}" if person else session


class Mean(NamedTuple):
    """A mean across people, with its 90 % interval and the t-test of its being 0."""

    value: float
    people: int
    interval: tuple[float, float] | None = None
    t: float | None = None
    p_value: float | None = None

    @classmethod
    def of(cls, by_session: Mapping[str, float]) -> "Mean":
        values = by_person(by_session)
        mean = cls(float(values.mean()), len(values))
        if len(values) < 2 or not np.ptp(values):
            return mean
        from scipy import stats  # it takes long to import, and a single report has no use for it

        test = stats.ttest_1samp(values, 0)
        low, high = test.confidence_interval(_LEVEL)
        interval = float(low), float(high)
        return mean._replace(interval=interval, t=float(test.statistic), p_value=float(test.pvalue))


def by_person(by_session: Mapping[str, float | Array]) -> Array:
    """Return each person's mean, (people, ...), with NaN where they have no value."""
    visits = defaultdict(list)
    for session, value in by_session.items():
        visits[person_of(session)].append(value)
    return np.array([_mean(np.array(each), 1) for each in visits.values()])


@dataclass(frozen=True)
class Member:
    """One condition of one session, as it ended."""

    quality: Quality | None
    averages: Averages | None
    network: Network | None

    @classmethod
    def of(cls, view: ConditionView) -> "Member":
        return cls(view.quality, averages_of(view), view.network)

    def why_untimed(self, component: str) -> str:
        """Say why it has no latency, as its own report does; empty if it has one."""
        if not (self.quality and self.quality.trials):
            return "it has no usable trial"
        if component in self.quality.peak:
            return ""
        if not self.quality.timed:
            return "it is not timed"
        if self.quality.response == "present":
            own = (w for w in self.quality.warnings if w.startswith(f"{component} has no latency"))
            return next(own, "its response has no clear peak in the window")
        return "no response was found" if self.quality.response == "not_found" else "too few trials"


class Test(NamedTuple):
    """The second condition less the first, across people."""

    first: str
    second: str
    component: str
    measure: str
    unit: str
    by_session: dict[str, float]
    mean: Mean


class Study:
    """The sessions that could be read."""

    def __init__(self, views: Mapping[str, SessionView]) -> None:
        self.views = views
        self.conditions: dict[str, dict[str, Member]] = {}
        for session, view in views.items():
            for name, each in view.conditions.items():
                self.conditions.setdefault(name, {})[session] = Member.of(each)

    def components(self, condition: str) -> list[str]:
        averages = (each.averages for each in self.conditions[condition].values())
        return list({name: None for each in averages if each for name in each.template.windows})

    def pairs(self) -> list[tuple[str, str]]:
        """Return the config's contrasts, or else every two conditions."""
        named = {key[:2]: None for view in self.views.values() for key in view.contrasts}
        pairs = named or itertools.combinations(self.conditions, 2)
        return [pair for pair in pairs if all(name in self.conditions for name in pair)]

    def tests(self) -> Iterator[Test]:
        for first, second in self.pairs():
            for component, measure in itertools.product(self.components(first), MEASURES):
                found = {
                    session: difference
                    for session in self.views
                    if (difference := self._difference(session, first, second, component, measure))
                }
                units = Counter(unit for _, unit in found.values())
                for unit, _ in units.most_common(1):
                    values = {
                        session: value for session, (value, own) in found.items() if own == unit
                    }
                    yield Test(first, second, component, measure, unit, values, Mean.of(values))

    def _difference(
        self, session: str, first: str, second: str, component: str, measure: str
    ) -> tuple[float, str] | None:
        """Return it with its unit. The plain average's figures need no response and no peak."""
        one, other = (self.conditions[name].get(session) for name in (first, second))
        if not (one and other and one.quality and other.quality and one.averages):
            return None
        values = [getattr(each, measure).get(component) for each in (one.quality, other.quality)]
        is_ours = measure in ("peak", "jitter", "amplitude")
        if is_ours and (one.why_untimed(component) or other.why_untimed(component)):
            return None
        if None in values or why_unlike(one.quality, other.quality, component, measure):
            return None
        contrast = self.views[session].contrasts.get((first, second, component))
        if measure == "peak" and contrast and contrast.difference is not None:
            return contrast.difference, "s"
        unit = unit_name(one.averages.unit) if "amplitude" in measure else "s"
        return values[1] - values[0], unit


def why_unlike(one: Quality, other: Quality, component: str, measure: str) -> str:
    """Say why a measure does not mean the same in two conditions; empty if it does."""
    both = one, other
    signs = {each.amplitude[component] > 0 for each in both if component in each.amplitude}
    if len(signs) > 1 and measure != "mean_amplitude":
        return "one peak is positive and the other negative. Set `polarity`"
    channels = sorted({name for each in both if (name := each.area_channel.get(component))})
    if len(channels) > 1 and measure not in ("peak", "jitter"):
        return f"the conditions were read on {' and '.join(channels)}. Set `channel`"
    if measure == "amplitude" and (one.verdict == "aligned") != (other.verdict == "aligned"):
        return "only one condition was realigned, which makes its peak larger"
    return ""


@dataclass(frozen=True)
class GrandAverage:
    """Each session's waveforms, (channels, times), on the channels that half of them have."""

    first: Averages  # which gives the times and the unit
    channels: list[str]
    plain: dict[str, Array]
    realigned: dict[str, Array]

    @classmethod
    def of(cls, members: dict[str, Averages], like: "GrandAverage | None" = None) -> "GrandAverage":
        """Take the sessions in the commonest unit. Each peak is moved to the mean latency."""
        unit = Counter(unit_name(each.unit) for each in members.values()).most_common(1)[0][0]
        members = {name: each for name, each in members.items() if unit_name(each.unit) == unit}
        first = like.first if like else next(iter(members.values()))
        caps = [each.channels for each in members.values()]
        channels = like.channels if like else common_channels(caps)[0]
        peaks = {
            name: peak for name, each in members.items() for peak in [*each.peaks.values()][:1]
        }
        mean_peak = Mean.of(peaks).value if peaks else 0.0

        plain = {}
        realigned = {}
        for name, each in members.items():
            places = places_by_name(channels, each.channels)
            delay = peaks.get(name, mean_peak) - mean_peak
            plain[name] = _read(each.plain, each.times, first.times, places)
            realigned[name] = _read(each.best, each.times - delay, first.times, places)
        return cls(first, channels, plain, realigned)


class Band(NamedTuple):
    """A mean waveform across people, and how far its 90 % interval reaches either way."""

    mean: Array
    reach: Array
    people: int

    @classmethod
    def of(cls, by_session: Mapping[str, Array]) -> "Band":
        """It is known wherever half of the people are."""
        from scipy import special

        people = by_person(by_session)
        mean = _mean(people, len(people) / 2)
        counts = np.isfinite(people).sum(axis=0)
        freedom = np.maximum(counts - 1, 1)
        variance = np.nansum(np.square(people - mean), axis=0) / freedom / np.maximum(counts, 1)
        return cls(
            mean, special.stdtrit(freedom, (1 + _LEVEL) / 2) * np.sqrt(variance), len(people)
        )


def _read(waveform: Array, own: Array, times: Array, places: Array) -> Array:
    """Return some channels on another time axis, with NaN for what the waveform lacks."""
    rows = [np.interp(times, own, waveform[place], np.nan, np.nan) for place in places]
    return np.where(places[:, None] >= 0, np.reshape(rows, (len(places), len(times))), np.nan)


def _mean(values: Array, fewest: float) -> Array:
    known = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(known >= fewest, known, np.nan))
