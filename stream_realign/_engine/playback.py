"""A recording fed to the engine in the order in which it would have arrived."""

from collections.abc import Iterator

import numpy as np

from stream_realign._engine.engine import Halves
from stream_realign._recording import Recording
from stream_realign.messages import Message

_CHUNK = 0.5  # seconds
_RESET = 5.0  # seconds by which stamps must fall to be on a new clock


def in_order(recording: Recording, size: int) -> Iterator[tuple[list[tuple[float, str]], slice]]:
    """Yield chunks of `size` samples, each with the markers that are due before its end."""
    markers, given, count = recording.markers, 0, len(recording.stamps)
    last_reset = np.flatnonzero(np.diff(recording.stamps) < -_RESET).max(initial=-1)
    for start in range(0, count, size):
        rows, first = slice(start, start + size), given
        stamps = recording.stamps[rows]
        while given < len(markers):
            time = markers[given][0]
            # A marker from after the clock was set back looks overdue, but its samples are to come.
            set_back = given and time < min(markers[given - 1][0], stamps[0] - _RESET)
            waits = (
                set_back
                and start <= last_reset
                and (last_reset >= rows.stop - 1 or time > stamps[-1])
            )
            if (time > stamps.max() or waits) and rows.stop < count:
                break
            given += 1
        yield markers[first:given], rows


def play(
    halves: Halves, recording: Recording, size: int | None = None, conclude: bool = True
) -> Iterator[tuple[int, list[Message]]]:
    """Yield the messages of each chunk with its length, and lastly those of the session's end."""
    intake = halves.intake
    for markers, rows in in_order(recording, size or max(1, round(_CHUNK * recording.rate))):
        messages = [m for t, label in markers for m in halves.drive(intake.push_marker(label, t))]
        stamps = recording.stamps[rows]
        yield (
            len(stamps),
            messages + halves.drive(intake.push_samples(recording.samples[rows], stamps)),
        )
    messages = halves.drive(intake.interrupt("the recording ends in the window"))
    yield 0, [*messages, *(halves.learner.conclude() if conclude else [])]
