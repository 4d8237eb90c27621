"""The `inspect` command: what a recording or the network holds, and a first config for it."""

import json
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import typer

from stream_realign._cli import options
from stream_realign._errors import UserError

_SHOWN = 30  # marker labels
_ALIGN = """\
align:
  components:
    response:
      window: [0.1, 0.7]  # seconds after the marker in which the response lies
      max_shift: 0.2      # how far one trial may be early or late
"""
_ONSETS = """\
# For broadband onsets as well:
# onsets: {band: [70, 170], baseline: [-1.5, 0], task: [0, 1.5]}
"""


@dataclass
class _Contents:
    """What a draft is made from: the first signal, and the markers."""

    streams: dict[str, str] = field(default_factory=dict)  # role -> name, where there is a choice
    rate: float = 0.0
    labels: Counter[str] = field(default_factory=Counter)


def with_default_config_name(arguments: list[str]) -> list[str]:
    """Let `--write-config` stand without a file name, which Typer has no way to declare."""
    if "--write-config" not in arguments:
        return arguments
    after = arguments.index("--write-config") + 1
    following = arguments[after] if after < len(arguments) else "-"
    is_recording = Path(following).exists() and not following.lower().endswith((".yaml", ".yml"))
    unnamed = following.startswith("-") or is_recording
    return arguments[:after] + ["config.yaml"] * unnamed + arguments[after:]


def inspect(
    file: Annotated[
        Path | None, typer.Argument(help="A recording; without one, live streams.")
    ] = None,
    write_config: Annotated[
        Path | None, typer.Option(help="Draft a config (by default config.yaml).")
    ] = None,
    config: options.MaybeConfig = None,
    local: options.Local = False,
) -> None:
    """List live streams, or a recording's streams, channels and markers."""
    from stream_realign._cli.terminal import say

    if write_config and write_config.exists():
        raise UserError(f"{write_config} already exists. Give --write-config another file name.")
    contents = _live(local) if file is None else _recorded(file, config)
    if write_config:
        write_config.write_text(_draft(contents), encoding="utf-8")
        say(f"Wrote {write_config}. Check its `conditions` and its window.")


def _show_channels(names: list[str]) -> None:
    from stream_realign._cli.terminal import say

    say(f"  channels: {', '.join(names)}")


def _show_markers(labels: Counter[str]) -> None:
    from stream_realign._cli.terminal import say

    say(f"  markers: {labels.total()}")
    for label, count in labels.most_common(_SHOWN):
        say(f"  {count:8}  {label[:100]}")
    if len(labels) > _SHOWN:
        say(f"  and {len(labels) - _SHOWN} more labels")


def _live(local: bool) -> _Contents:
    from stream_realign._adapters.lsl.inlets import Inlet, StreamLostError, resolve
    from stream_realign._adapters.lsl.library import stay_local
    from stream_realign._cli.terminal import say
    from stream_realign.config import Stream

    if local:
        stay_local()
    contents, streams = _Contents(), resolve(2.0)
    for stream in streams:
        say(str(stream))
        contents.streams.setdefault("signal" if stream.suits("signal") else "markers", stream.name)
        if stream.suits("signal"):
            contents.rate = contents.rate or stream.rate
            try:
                _show_channels(Inlet(stream, Stream()).channels)
            except (StreamLostError, UserError) as error:
                say(f"  cannot be read: {error or 'it does not answer'}")
    if not streams:
        say("No LSL stream is visible. Start the source, and check the firewall and lsl_api.cfg.")
    return contents


def _recorded(file: Path, config: Path | None) -> _Contents:
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.files.recordings import is_xdf, read_recording, require_file
    from stream_realign._cli.terminal import say, warn

    require_file(file)
    if is_xdf(file):
        return _xdf(file)
    recording = read_recording(file, load_config(config) if config else None)
    warn(recording.notes)
    seconds = len(recording.stamps) / recording.rate
    say(f"{len(recording.channels)} channels, {recording.rate:g} Hz, {seconds:.1f} s")
    _show_channels(recording.channels)
    _show_markers(labels := Counter(label for _, label in recording.markers))
    return _Contents({}, recording.rate, labels)


def _xdf(file: Path) -> _Contents:
    from stream_realign._adapters.files.xdf import events_of, load_streams
    from stream_realign._cli.terminal import say, warn

    contents, (streams, notes) = _Contents(), load_streams(file)
    warn(notes)
    for stream in sorted(streams, key=lambda stream: -stream.channels * stream.rate):
        say(f"{stream}, {len(stream.handle.stamps)} samples")
        if stream.suits("signal"):
            _show_channels(stream.handle.names)
            contents.streams.setdefault("signal", stream.name)
            contents.rate = contents.rate or stream.rate
        else:
            _show_markers(
                labels := Counter(label for _, label in events_of(stream, lambda _: None))
            )
            contents.labels += labels
    return contents


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _draft(contents: _Contents) -> str:
    lines = [f"{role}: {{name: {_quoted(name)}}}" for role, name in contents.streams.items()]
    lines.append(
        "conditions:  # a name, then the markers that make its trials; each has its own model"
    )
    for i, (label, count) in enumerate(contents.labels.most_common(_SHOWN)):
        lines.append(
            f"  {'# ' * (i > 0)}{_quoted(label[:60])}: [{_quoted(label)}]  # {count} markers"
        )
    if not contents.labels:
        lines.append('  stimulus: ["*"]  # every marker; put the labels that you want here')
    return "\n".join([*lines, _ALIGN + _ONSETS * (contents.rate > 355)])
