"""The command `detect`, live or on a file."""

import contextlib
import dataclasses
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import replace

from stream_realign._cli import options
from stream_realign._errors import UserError
from stream_realign.config import Config, Markers

if TYPE_CHECKING:
    from stream_realign._detection.detector import GivenTemplates


def detect(
    config: options.ConfigFile,
    file: Annotated[
        Path | None, typer.Argument(help="A recording to search, in place of the live signal.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="Use this calibration's templates, and no service.")
    ] = None,
    false_alarms: Annotated[
        float | None,
        typer.Option(
            help="Allowed in a minute of rest. By default the config's, or 1.",
            callback=options.positive,
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="With FILE: a new folder for the results.")
    ] = None,
    publish: Annotated[str, typer.Option(help="Where detections go.")] = "tcp://127.0.0.1:5572",
    address: options.Address = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    local: options.Local = False,
) -> None:
    """Find responses without markers, by a model's templates or the service's latest ones."""
    if file and not model:
        raise UserError("To search a file, give --model: the output folder of a calibration.")
    if file and not out:
        raise UserError("To search a file, give --out: a new folder for detections.tsv.")
    if out and not file:
        raise UserError("--out is for a file. Live, save what `listen --json` prints.")
    stop = options.stop_on_signals()
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.zeromq.subscriber import Subscriber
    from stream_realign._cli.terminal import Display
    from stream_realign._service.detect import following, only_detecting

    settings = load_config(config)
    only, given = only_detecting(settings, model, false_alarms)
    if file and out:
        return _search(file, replace(settings, markers=_to_read(settings)), only, given, out, stop)
    from stream_realign._service.live.opening import Start
    from stream_realign._service.live.service import Service

    options.configure_lsl(local)
    with contextlib.ExitStack() as stack:
        if not model:
            address = address or settings.publish.address
            service = Subscriber(address, ["template"], key=key, server_key=server_key)
            stack.enter_context(following(stack.enter_context(service), given, only))
        display = stack.enter_context(contextlib.closing(Display()))
        only = replace(only, publish=replace(only.publish, address=publish))
        return Service(only, Start(given=given), stop, display.take).run()


def _to_read(settings: Config) -> Markers:
    """No marker is used. But a table cannot be read without knowing which column has them."""
    return Markers(column=None if settings.markers.file else settings.markers.column)


def _search(
    file: Path,
    reading: Config,
    only: Config,
    given: "GivenTemplates",
    out: Path,
    stop: threading.Event,
) -> None:
    from stream_realign._adapters.files.output import require_unused
    from stream_realign._adapters.files.recordings import read_recording
    from stream_realign._adapters.files.summary_tables import detection_table
    from stream_realign._cli.terminal import progress, say, warn
    from stream_realign._service.detect import search
    from stream_realign._views.text import counted

    require_unused(out, resumable=False)
    recording = read_recording(file, reading)
    if recording.epoch:
        raise UserError(f"{file} holds epochs. detect searches a continuous recording.")
    unmarked = dataclasses.replace(recording, markers=[], commands=[])
    with progress("detect", len(recording.stamps)) as advance:
        found, warnings = search(unmarked, only, given, stop, advance)
    out.mkdir(parents=True, exist_ok=True)
    for name, content in detection_table(found, float(recording.stamps[0])):
        (out / name).write_bytes(content)
    warn(recording.notes + warnings)
    warn(["the search was interrupted before the end of the recording"] * stop.is_set())
    say(f"Wrote {counted(len(found), 'detection')} to {out / 'detections.tsv'}")
