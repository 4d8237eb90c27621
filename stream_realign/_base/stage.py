"""What the engine asks of each analysis that it runs on a trial."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import TrialContext
from stream_realign._base.state import State, Stateful
from stream_realign.messages import ComponentEstimate, Message, Score

Revision = tuple[int, dict[str, ComponentEstimate]]  # a trial's number, and its final estimates
_Prepared = TypeVar("_Prepared")


@dataclass(frozen=True)
class Scored(Generic[_Prepared]):
    """What one stage made of a trial that it has not yet learned."""

    prepared: _Prepared | None = None  # the trial as `learn` takes it; None if it teaches nothing
    fields: dict[str, Any] = field(default_factory=dict)  # for the `trial` message
    ready: bool | None = None  # False while calibrating; None if the stage has no say in `trial`
    rejection: str | None = None  # why the trial can have no estimates
    missing: Array | None = None  # (channels,): flat or not finite in this trial
    before: Sequence[Message] = ()  # to go out before `trial`
    after: Sequence[Message] = ()  # and after it, unless it is rejected


@dataclass
class Summary:
    """What is published about a condition. Each stage adds its part."""

    condition: str
    template: dict[str, Any] = field(default_factory=dict)  # fields, but for the arrays
    arrays: dict[str, Array] = field(default_factory=dict)
    quality: dict[str, Any] = field(default_factory=dict)  # fields; with none it is not sent
    messages: list[Message] = field(default_factory=list)  # any others
    peak: float | None = None  # the calibration's mean latency, where that is newly known
    known_recording: bool = False  # whether the loaded calibration was made from these trials


class Stage(Stateful, ABC, Generic[_Prepared]):
    """One analysis, with its models of all conditions."""

    @abstractmethod
    def clear(self) -> None:
        """Forget everything, as before a model is loaded."""

    def as_prior(self, own: bool) -> State:
        """Return a prior for any cap or config: the calibration, or the session's `own` trials."""
        return {}

    def start_from(self, prior: State) -> None:
        """Calibrate anew from what `as_prior` returned. What that has no part in stays as it is."""

    def warnings(self) -> list[str]:
        """Return what `status` should say of the models. Another thread asks."""
        return []

    def covers(self, raw: RawEpoch) -> bool:
        """Return whether the stage looks at this marker."""
        return bool(raw.condition and not raw.reason)

    def would_preview(self, raw: RawEpoch, until: float) -> bool:
        """Return False if `preview` surely has no use for a marker's signal `until` this delay."""
        return False

    def preview(self, raw: RawEpoch) -> Scored[_Prepared]:
        """Return, as `before`, whatever can be said of a partial epoch."""
        return Scored()

    @abstractmethod
    def estimate(self, raw: RawEpoch) -> Scored[_Prepared]:
        """Score a whole epoch, and learn nothing."""

    def unscored(self, raw: RawEpoch, reason: str) -> Scored[_Prepared]:
        """Return what stands in for an estimate that has failed."""
        return Scored(rejection=reason)

    def keep(self, raw: RawEpoch, prepared: _Prepared) -> None:
        """Keep what the final analysis needs of a trial, whether or not it will be learned."""

    @abstractmethod
    def learn(self, raw: RawEpoch, prepared: _Prepared, context: TrialContext) -> None:
        """Add the trial to the session's evidence, and unless frozen to the calibration."""

    def set_frozen(self, frozen: bool) -> None:
        """Note that learning stops or goes on."""

    @abstractmethod
    def describe(self, summary: Summary) -> None:
        """Add what the stage knows of a condition."""

    @abstractmethod
    def conclude(self, frozen: bool) -> list[str]:
        """Bring the results up to the last trial, and return the conditions that have changed."""

    def finalise(self, summaries: list[Message]) -> list[Message]:
        """Return the last summaries, with the final analysis in place of the running results."""
        return summaries

    def take_revisions(self) -> list[Revision]:
        """Return, once each, the final estimates that have been made so far."""
        return []

    @abstractmethod
    def reset(self, conditions: list[str], everything: bool) -> list[Message]:
        """Forget these conditions, and return the messages that withdraw their results."""


def lacks_channels(missing: Array, known: Array) -> str | None:
    """Return the reason to reject a trial that lacks most of the channels `known` to work."""
    if missing.all() or 2 * np.count_nonzero(missing & known) > np.count_nonzero(known):
        return "the signal is flat, or NaN or infinite, in the window"
    return None


def score_of(raw: RawEpoch, ratio: float | None = None, latency: float | None = None) -> Score:
    return Score(
        marker=raw.marker,
        time=raw.time,
        fields=raw.fields,
        condition=raw.condition or None,
        log_likelihood_ratio=ratio,
        latency=latency,
    )
