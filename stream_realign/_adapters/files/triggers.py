"""The markers in a recording's trigger channels."""

import heapq
import re
from dataclasses import replace

import numpy as np

from stream_realign._acquisition.channels.kinds import type_of
from stream_realign._acquisition.channels.selection import index_of, named_channels
from stream_realign._acquisition.marker_channel import MarkerChannel
from stream_realign._acquisition.markers import Duplicates, merge_sources
from stream_realign._acquisition.trigger import Trigger, describe_falls
from stream_realign._adapters.streams import Match
from stream_realign._arrays import Array
from stream_realign._recording import Recording
from stream_realign.config import Markers

# Neuromag and KIT record each line of the trigger port, and also the code that the lines make.
_SUM = re.compile(r"STI ?(014|101)")
_LINE_OR_SYSTEM = re.compile(r"STI ?(0\d\d|[23]01)")


def trigger_channels(recording: Recording) -> list[int]:
    """Return the columns that hold event codes, without those that repeat another's."""
    labels = {label for _, label in recording.markers}  # EGI has a channel for each label too
    summed = any(map(_SUM.fullmatch, recording.channels))
    columns = []
    for column, channel in enumerate(recording.described):
        line = summed and _LINE_OR_SYSTEM.fullmatch(channel.name)
        if channel.name in labels or (line and not _SUM.fullmatch(channel.name)):
            continue
        if type_of(channel) == "stim":
            values = recording.samples[:, column]
            if channel.type == "stim" or not (np.abs(values - np.rint(values)) > 1e-3).any():
                columns.append(column)
    return columns


def codes_of(
    values: Array, stamps: Array, trigger: Trigger | MarkerChannel
) -> list[tuple[float, str]]:
    """Return the (time, label) of each event in a whole channel."""
    edges = trigger.edges(values) + trigger.last_edges()
    return [(float(stamps[edge.sample]), edge.label) for edge in edges]


def named_codes(
    recording: Recording, markers: Markers, match: Match = lambda _: None
) -> list[tuple[float, str]]:
    """Return the markers that the engine will find in the channels of `markers.channel`."""
    columns = [index_of(c, recording.channels, "markers.channel") for c in named_channels(markers)]
    coded = []
    for column in columns:
        channel = MarkerChannel(recording.channels[column], recording.rate, markers, match)
        coded.append(codes_of(recording.samples[:, column], recording.stamps, channel))
    return merge_sources(coded, recording.rate)


def with_trigger_markers(recording: Recording, settings: Markers, match: Match) -> Recording:
    """Add every trigger channel's codes. An event that two sources report counts once.

    Annotations often spell a code another way, so two labels of one condition are one event too.
    """
    triggers = {column: Trigger(settings, match) for column in trigger_channels(recording)}
    coded = [codes_of(recording.samples[:, c], recording.stamps, t) for c, t in triggers.items()]
    if not any(coded):
        return recording
    duplicates = Duplicates(recording.rate, remembered=None)
    kept = [
        [
            (time, label)
            for time, label in events
            if not duplicates.is_copy(
                repr((match(label),)) if match(label) else label, time, source
            )
        ]
        for source, events in enumerate([recording.markers, *coded])
    ]
    copies = f"{duplicates.count} trigger codes repeat another marker, and count once"
    notes = copies * bool(duplicates.count), describe_falls(triggers.values())
    return replace(
        recording,
        markers=list(heapq.merge(*kept, key=lambda marker: marker[0])),  # the clock may be reset
        notes=recording.notes + [note for note in notes if note],
    )
