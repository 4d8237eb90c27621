"""What the trial processor asks of each analysis that it runs on a trial."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_realign._acquisition.raw_epoch import RawEpoch
from stream_realign._arrays import Array
from stream_realign._core.schedule import TrialContext
from stream_realign._core.state import State
from stream_realign.messages import Message


class RejectedError(Exception):
    """A trial can have no estimates. The message is the reason that is published."""

    def __init__(self, reason: str, missing: Array | None = None) -> None:
        super().__init__(reason)
        self.missing = missing  # (channels,): flat or not finite, if that was looked at


@dataclass(frozen=True)
class Scored:
    """What one stage made of a trial that it has not yet learned."""

    fields: dict[str, Any]  # for the `trial` message
    ready: bool  # False while the stage is calibrating
    missing: Array  # (channels,): flat or not finite in this trial
    lesson: Any  # whatever the stage needs to learn the trial
    messages: Iterator[Message] = field(default_factory=lambda: iter(()))  # to follow `trial`


class Stage(ABC):
    """One analysis, with its models of all conditions."""

    @abstractmethod
    def estimate(self, raw: RawEpoch, frozen: bool) -> Scored:
        """Score a trial, or raise `RejectedError`."""

    def preview(self, raw: RawEpoch) -> Iterator[Message]:
        """Yield whatever can be said of a partial epoch. Nothing is learned from it."""
        return iter(())

    @abstractmethod
    def learn(self, raw: RawEpoch, scored: Scored, context: TrialContext) -> None:
        """Learn the trial that was last scored."""

    @abstractmethod
    def learned(self, condition: str) -> int:
        """Return how many trials of a condition have been learned."""

    @abstractmethod
    def template_fields(self, condition: str) -> dict[str, Any]:
        """Return this stage's fields of the `template` message, `arrays` among them."""

    @abstractmethod
    def summaries(self, condition: str) -> Iterator[Message]:
        """Yield this stage's own messages about a condition."""

    @abstractmethod
    def reset(self, conditions: list[str], everything: bool) -> Iterator[Message]:
        """Forget these conditions, and yield messages that withdraw their results."""

    @abstractmethod
    def state(self) -> State:
        """Return what has been learned. The n-th condition's arrays are named `n/...`."""

    @abstractmethod
    def restore(self, state: State, conditions: list[str], same_session: bool) -> None:
        """Take the saved models of those of the saved `conditions` that this config has too."""


def require_channels(missing: Array, known: Array) -> None:
    """Reject a trial that lacks most of the channels `known` to work."""
    if missing.all() or 2 * np.count_nonzero(missing & known) > np.count_nonzero(known):
        raise RejectedError("the signal is flat, or NaN or infinite, in the window", missing)
