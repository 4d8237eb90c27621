"""The settings of a session. All times are seconds. docs/configuration.md explains each key."""

from typing import Annotated

from msgspec import Meta

from stream_realign._limits import MAX_CONDITIONS
from stream_realign._validation import listing
from stream_realign.config._align import Align, Classify, Component
from stream_realign.config._base import _Section
from stream_realign.config._detect import Detect
from stream_realign.config._onsets import Onsets
from stream_realign.config._publish import Curve, Publish
from stream_realign.config._streams import Control, Markers, Signal, Stream

__all__ = [
    "Align",
    "Classify",
    "Component",
    "Config",
    "Control",
    "Curve",
    "Detect",
    "Markers",
    "Onsets",
    "Publish",
    "Signal",
    "Stream",
]


class Config(_Section, frozen=True, kw_only=True):
    """A whole configuration. It needs `align` or `onsets`, or both.

    Parameters
    ----------
    conditions : dict of str to list of str
        Each condition's marker labels, or patterns with ``*`` and ``?``.
    signal : Signal, optional
        The signal's stream and channels.
    markers : Markers, optional
        Where the markers come from.
    align : Align, optional
        Latency estimation.
    onsets : Onsets, optional
        Broadband onset detection.
    publish : Publish, optional
        Where results go.
    classify : Classify, optional
        Telling one condition's markers from another's.
    detect : Detect, optional
        Finding the responses without markers.
    """

    conditions: Annotated[dict[str, list[str]], Meta(min_length=1, max_length=MAX_CONDITIONS)]
    signal: Signal = Signal()
    markers: Markers = Markers()
    align: Align | None = None
    onsets: Onsets | None = None
    publish: Publish = Publish()
    classify: Classify | None = None
    detect: Detect | None = None

    def __post_init__(self) -> None:
        if self.align is None and self.onsets is None:
            raise ValueError("there is nothing to do: add an `align` or an `onsets` section")
        if self.detect and self.align is None:
            raise ValueError("`detect` looks for the templates of `align`: add that section")
        named = [
            ("align.contrasts", n) for p in (self.align.contrasts if self.align else []) for n in p
        ]
        if self.classify:
            named += [("classify", self.classify.target), ("classify", self.classify.other)]
            if self.align is None:
                raise ValueError("`classify` takes its window from `align`: add that section")
            if self.classify.target == self.classify.other:
                raise ValueError("`classify` needs two different conditions")
        for key, name in named:
            if name not in self.conditions:
                raise ValueError(
                    f"`{key}` names {name!r}, which is not among the conditions "
                    f"({listing(self.conditions)})"
                )
