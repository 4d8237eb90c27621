"""What `inspect` lists: streams, channels and markers. What it finds goes into a draft config."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from stream_realign._acquisition.channels.kinds import type_of
from stream_realign._acquisition.channels.selection import (
    describe_left_out,
    select_channels,
    unique_names,
)
from stream_realign._acquisition.clock.stamps import describe_mismatch
from stream_realign._adapters.files.bids import bids_recordings
from stream_realign._adapters.files.group import find_sessions
from stream_realign._adapters.files.recordings import (
    is_session,
    is_study_folder,
    is_xdf,
    read_recording,
    recordings_in,
    require_file,
)
from stream_realign._adapters.files.triggers import named_codes, trigger_channels
from stream_realign._adapters.streams import (
    SECONDS_PER,
    Description,
    is_named,
    is_one_hot,
    matching,
    measured_rate,
)
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._cli.draft import SHOWN, Draft, likely_column, values_by_field
from stream_realign._cli.terminal import say, warn
from stream_realign._errors import UserError
from stream_realign._labels import composed
from stream_realign._recording import Recording
from stream_realign._validation import listing
from stream_realign.config import Config, Markers, Onsets

_EXAMPLES = 5  # of a field's values
_LISTEN = 2.5  # seconds of a live signal, by which its channels and its stamps are judged


def show_recording(path: Path, config: Config | None, need_signal: bool) -> Draft:
    """List a file. Of a folder with several people, the first one's recording stands for all."""
    require_file(path)
    config = config or Config(conditions={"all": ["*"]}, onsets=Onsets())
    draft = Draft(config.signal, config.markers)
    groups = find_sessions([path]) if is_study_folder(path) else {}
    if len(groups) > 1 or (groups and not bids_recordings(path) and recordings_in(path)):
        for name, runs in groups.items():
            say(f"{name}: {len(runs)} {'run' if len(runs) == 1 else 'runs'}")
        firsts = [runs[0] for runs in groups.values()]
        path = next((first for first in firsts if _opens(first, config)), firsts[0])
        say(f"The first that can be read is {path}:")
    if not is_xdf(path) or is_session(path):
        recording = read_recording(path, config)
        seconds = len(recording.stamps) / recording.rate
        say(f"{len(recording.channels)} channels, {recording.rate:g} Hz, {seconds:.1f} s")
        _show_channels(recording.described)
    elif (found := _show_xdf(path, config, draft, need_signal)) is None:
        return draft
    else:
        recording = found
    warn(recording.notes)
    draft.rate, draft.epoch = recording.rate, recording.epoch
    if recording.sources and recording.columns:
        _show_fields(recording)
        if column := None if draft.markers.column else likely_column(recording):
            say(f"  The label seems to be in {column!r}, so that is `markers.column`:")
            draft.markers = replace(draft.markers, column=column)
            recording = read_recording(
                path, replace(config, signal=draft.signal, markers=draft.markers)
            )
    draft.labels = Counter(composed(label) for _, label in _markers(recording, draft))
    _judge_channels(draft, recording.described, recording.samples)
    if len(groups) > 1:
        draft.left_out = {}
        draft.remarks.append("Each recording's own bad and non-brain channels are left out.")
    if not recording.epoch:
        for why, count in Counter(span[2] for span in recording.bad_spans).most_common(SHOWN):
            say(f"  bad spans: {count}, where {why}")
    _show_markers(draft.labels)
    if not draft.labels:
        warn(["the recording has no markers. `markers.file` can name a table of events"])
    return draft


def _opens(path: Path, config: Config) -> bool:
    """A folder often holds tables and MATLAB files that are no recordings."""
    with suppress(UserError):
        return path.suffix.lower() not in (".mat", ".csv", ".tsv", ".txt") or bool(
            read_recording(path, config)
        )
    return False


def show_live(config: Config | None, local: bool) -> Draft:
    """List the visible streams, and listen briefly to the likeliest signal."""
    from stream_realign._adapters.lsl.inlets import Inlet, StreamLostError, resolve
    from stream_realign._adapters.lsl.library import stay_local

    if local:
        stay_local()
    draft = Draft(config.signal, config.markers) if config else Draft()
    streams = sorted(resolve(2.0), key=lambda s: (-s.rank, s.name, s.type))
    chosen, triggers = draft.choose_signal(streams), []
    for stream in streams:
        say(str(stream))
        declares = stream in matching(streams, draft.markers, "markers") and stream.numeric
        if stream is not chosen and not stream.suits("signal") and not declares:
            continue
        try:
            inlet = Inlet(stream)
            if declares and stream is not chosen:
                _take_declared(draft, stream, inlet.channels)
                continue
            _show_channels(inlet.source.channels)
            if stream is chosen and stream.numeric:
                triggers = [c.name for c in inlet.source.channels if type_of(c) == "stim"]
                inlet.open()
                stop, chunks = time.monotonic() + _LISTEN, []
                while time.monotonic() < stop:
                    chunks.append(inlet.pull_as_sent(0.1))
                _judge_live(draft, stream, inlet.source.channels, [c for c in chunks if len(c[1])])
        except (StreamLostError, UserError) as error:
            say(f"  cannot be read: {str(error) or 'it does not answer'}")
    if not streams:
        say("No LSL stream is visible. Start the source, and check the firewall and lsl_api.cfg.")
    elif chosen is None:
        warn(["no stream looks like the brain signal. Start it, or name one with `signal.name`"])
    if not is_named(draft.markers) and draft.markers.channel is None:
        names = {stream.name for stream in matching(streams, draft.markers, "markers")}
        if len(names) == 1:
            draft.markers = replace(draft.markers, name=names.pop())
        elif names:
            draft.remarks.append("Every marker stream is read. `markers: {name: ...}` takes one.")
        elif triggers:
            draft.take_triggers(triggers)
            draft.remarks.append("No marker stream was visible, so the trigger channels are read.")
    return draft


def _take_declared(draft: Draft, stream: Description, names: list[str]) -> None:
    """A marker stream with a channel for each kind of event has their labels in its header."""
    unnamed = unique_names([], len(names))
    if is_one_hot(stream) or len(names) > 1:
        labels = [name for name, blank in zip(names, unnamed, strict=True) if name != blank]
        draft.labels.update(dict.fromkeys(labels, 0))
        if labels:
            say(f"  labels: {listing(labels)}")


def _judge_live(
    draft: Draft, stream: Description, channels: list[Channel], chunks: list[tuple[Array, Array]]
) -> None:
    samples, draft.rate = None, stream.rate
    if chunks:
        samples, stamps = (np.concatenate(arrays) for arrays in zip(*chunks, strict=True))
        draft.time_signal(stamps, stream.rate)
        draft.rate = stream.rate or measured_rate(stamps * SECONDS_PER[draft.signal.time_unit])
    _judge_channels(draft, channels, samples if draft.rate else None)


def _show_xdf(path: Path, config: Config, draft: Draft, need_signal: bool) -> Recording | None:
    """List the streams, and return the recording that the draft's settings give."""
    from stream_realign._adapters.files.xdf import load_xdf, markers_of

    file = load_xdf(path)
    chosen = draft.choose_signal(file.streams)
    summed_later = chosen and sum(stream.suits("markers") for stream in file.streams) == 1
    for stream in sorted(file.streams, key=lambda s: (-s.rank, not s.suits("markers"))):
        say(f"{stream}, {len(stream.handle.stamps)} samples")
        if stream.suits("signal"):
            _show_channels(stream.handle.channels)
        elif stream.suits("markers") and not summed_later:
            _, markers = markers_of(stream, lambda _: None, Markers(column=draft.markers.column))
            _show_markers(Counter(composed(marker.label) for marker in markers))
    if chosen is None and not is_named(draft.signal):
        warn(file.notes)
        if need_signal:
            raise UserError(
                f"No stream in {path} looks like a brain signal, so no config is written. "
                "To use one of its streams all the same, name it as `signal.name` in --config."
            )
        return None
    if chosen is not None:
        draft.time_signal(chosen.handle.stamps, chosen.rate)
        _time_markers(draft, chosen, matching(file.streams, draft.markers, "markers"))
        say(f"The signal is the stream {chosen.name!r} of type {chosen.type!r}:")
    return read_recording(path, replace(config, signal=draft.signal, markers=draft.markers), file)


def _time_markers(draft: Draft, signal: Description, sources: Sequence[Description]) -> None:
    """Set the unit in which the markers' stamps lie among the signal's."""
    if not sources or draft.markers.offset or draft.markers.channel is not None:
        return
    stamps = signal.handle.times(draft.signal.time_unit)
    low, high = np.nanmin(stamps), np.nanmax(stamps)
    for unit in (draft.markers.time_unit, *SECONDS_PER):
        times = np.concatenate([source.handle.times(unit) for source in sources])
        if ((low <= times) & (times <= high)).any():
            draft.markers = replace(draft.markers, time_unit=unit, clock=draft.signal.clock)
            return
    why = describe_mismatch(float(sources[0].handle.times()[0]), float(low))
    warn([f"no marker lies within the signal: {why or 'check `markers.offset`'}"])


def _markers(recording: Recording, draft: Draft) -> list[tuple[float, str]]:
    """Return the markers. Where only a trigger channel has any, the draft names it."""
    if not recording.markers and not draft.markers.file and draft.markers.channel is None:
        names = [recording.channels[column] for column in trigger_channels(recording)]
        draft.take_triggers(
            [name for name in names if named_codes(recording, replace(draft.markers, channel=name))]
        )
    return named_codes(recording, draft.markers) or recording.markers


def _judge_channels(draft: Draft, channels: list[Channel], samples: Array | None) -> None:
    selection = select_channels(channels, draft.signal, draft.markers, samples, draft.rate)
    draft.left_out = {
        name: why for name, why in selection.left_out.items() if describe_left_out({name: why})
    }
    if told := describe_left_out(draft.left_out):
        say(f"  {told}")
    if not selection.brain:
        warn(["no channel looks like a brain signal, so the others are analysed"])


def _show_channels(channels: Sequence[Channel]) -> None:
    say(f"  channels: {', '.join(channel.name for channel in channels)}")


def _show_fields(recording: Recording) -> None:
    say("  the markers' fields:")
    for name, values in islice(values_by_field(recording).items(), SHOWN):
        common = listing(value[:40] for value, _ in values.most_common(_EXAMPLES))
        say(f"    {name}: {len(values)} different, such as {common}")


def _show_markers(labels: Counter[str]) -> None:
    say(f"  markers: {labels.total()}")
    for label, count in labels.most_common(SHOWN):
        say(f"  {count:8}  {label[:100]}")
    if len(labels) > SHOWN:
        say(f"  and {len(labels) - SHOWN} more labels")
