"""The `detect` section."""

from typing import Annotated

from msgspec import Meta

from stream_realign.config._base import _Section


class Detect(_Section, frozen=True, kw_only=True):
    """Finding the responses in the continuous signal, without markers.

    Parameters
    ----------
    false_alarms : float, default 1
        How many detections to allow in a minute of rest, of all conditions together.

    Examples
    --------
    >>> from stream_realign.config import Detect
    >>> Detect(false_alarms=2).false_alarms
    2
    """

    false_alarms: Annotated[float, Meta(gt=0)] = 1.0
