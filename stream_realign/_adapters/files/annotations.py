"""Telling a file's markers from the annotations that mark bad signal or a break in it."""

import math
import re
from collections.abc import Iterable

from stream_realign._adapters.streams import Match

Annotation = tuple[float, float, str]  # the onset and the duration in seconds, and the label

# As MNE, EEGLAB and BrainVision name a place at which the signal was cut or paused.
_JOIN = re.compile(r"((bad|edge)[ _])?boundary|new segment(/.*)?", re.IGNORECASE)
_BAD = re.compile(r"bad(\b|_)", re.IGNORECASE)


def split_annotations(
    annotations: Iterable[Annotation], match: Match
) -> tuple[list[tuple[float, str]], list[tuple[float, float, str]]]:
    """Return the markers and the bad spans. A label that a condition asks for is always a marker.

    The duration of a join is that of the signal that was cut out, so its span has no length.
    """
    markers, spans = [], []
    anything = match("")  # the condition of `*`, which asks for no label in particular
    for onset, duration, label in annotations:
        duration = duration if math.isfinite(duration) and duration > 0 else 0.0
        join = _JOIN.fullmatch(label)
        bad = _BAD.match(label) or (duration and label.casefold().startswith("bad"))
        if not (join or bad) or match(label) not in (None, anything):
            markers.append((onset, label))
        elif join:
            spans.append((onset, onset, "the window reaches across a break in the recording"))
        else:
            spans.append((onset, onset + duration, f"the window reaches into {label[:60]!r}"))
    return sorted(markers, key=lambda marker: marker[0]), list(dict.fromkeys(spans))
