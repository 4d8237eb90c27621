"""A recording fed to the engine in the order in which it would have arrived."""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from stream_realign._acquisition.epocher import BadSpans
from stream_realign._arrays import Array
from stream_realign._core.pipeline import Pipeline
from stream_realign._recording import Recording
from stream_realign.messages import Message

_CHUNK = 0.5  # seconds
_RESET = 5.0  # seconds by which stamps must leap to be on another clock
_NOTICED = 0.5  # seconds of samples after which the engine has followed a reset


def in_order(
    recording: Recording, size: int, lead: float = 0.0, ends: Sequence[int] = ()
) -> Iterator[tuple[list[tuple[float, str]], slice]]:
    """Yield chunks of up to `size` samples, each with the markers to be given before it.

    A marker comes `lead` seconds before its sample. But one from after a leap of the stamps waits
    for that leap, since it might look overdue before it. Chunks also stop at `ends`.
    """
    stamps, count = recording.stamps, len(recording.stamps)
    resets = np.flatnonzero(np.abs(np.diff(stamps)) > _RESET) + 1
    followed = np.minimum(resets + math.ceil(_NOTICED * recording.rate), count - 1)
    clocks, rows = _locate([time for time, _ in recording.markers], np.split(stamps, resets))
    rows += np.r_[0, resets][clocks] - round(lead * recording.rate)
    due = np.maximum.accumulate(np.clip(rows, np.r_[0, followed][clocks], count - 1))
    given = 0
    for start, stop in itertools.pairwise(np.union1d(np.r_[0:count:size, count, *ends], followed)):
        first, given = given, int(np.searchsorted(due, stop))
        yield recording.markers[first:given], slice(int(start), int(stop))


def _locate(times: list[float], clocks: list[Array]) -> tuple[Array, Array]:
    """Return which of the clocks' stamps each time lies among, and at which of them."""
    rising = [np.maximum.accumulate(np.nan_to_num(stamps, nan=-np.inf)) for stamps in clocks]
    found, clock, previous = np.zeros((2, len(times)), int), 0, -math.inf
    for i, time in enumerate(times):
        first = clock + (time < previous - _RESET)
        holding = (k for k in range(first, len(rising)) if rising[k][0] <= time <= rising[k][-1])
        clock, previous = next(holding, clock), time
        found[:, i] = clock, np.searchsorted(rising[clock], np.nan_to_num(time, nan=-np.inf))
    return found[0], found[1]


def play(
    engine: Pipeline, recording: Recording, size: int | None = None, finish: bool = True
) -> Iterator[tuple[int, list[Message]]]:
    """Yield the messages of each chunk with its length, and lastly those of the session's end."""
    engine.intake.epocher.bad_spans, ends = BadSpans(recording.bad_spans), set()
    if recording.epoch:  # the clock would take longer to notice a gap than a short epoch lasts
        engine.intake.epocher.cut_within(*recording.epoch)
        ends = set((np.flatnonzero(np.diff(recording.stamps) > 1.5 / recording.rate) + 1).tolist())
    size = size or max(1, round(_CHUNK * recording.rate))
    stops = dict.fromkeys(ends, "the epoch ends in the window")
    stops |= dict.fromkeys(recording.restarts, "the signal was lost during the window")
    commands = deque(recording.commands)
    for markers, rows in in_order(recording, size, ends=sorted(stops)):
        messages: list[Message] = []
        for marker in markers:
            time, label = marker
            fields = recording.columns.get(marker)
            messages += engine.push_marker(label, time, fields, recording.sources.get(marker))
        reached = math.inf if rows.stop in stops else recording.stamps[rows.stop - 1]
        while commands and commands[0][0] < rows.stop and commands[0][1].time <= reached:
            messages += engine.push_command(commands.popleft()[1])
        messages += engine.push_samples(recording.samples[rows], recording.stamps[rows])
        if rows.stop in stops:
            messages += engine.interrupt(stops[rows.stop])
        yield rows.stop - rows.start, messages
    for _, command in commands:
        yield 0, engine.push_command(command)
    yield 0, engine.finish("the recording ends in the window") if finish else []
