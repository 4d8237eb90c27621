"""The commands that steer a session, whether they come as markers or over the control socket."""

from typing import Literal, NamedTuple

Verb = Literal["reset", "freeze", "unfreeze", "pause", "unpause", "block"]


class Command(NamedTuple):
    """It holds for the trials whose markers come at its `time` or later."""

    time: float
    verb: Verb
    name: str | None = None  # the one condition to reset, or the block's label
