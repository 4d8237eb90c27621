"""The command `detect`, live or on a file."""

import contextlib
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from stream_realign._cli import options
from stream_realign._errors import UserError
from stream_realign.config import Config, Markers

if TYPE_CHECKING:
    from stream_realign._service.detect import Detectors


def detect(
    config: options.ConfigFile,
    file: Annotated[
        Path | None, typer.Argument(help="A recording to search, in place of the live signal.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="Use this calibration's templates, and no service.")
    ] = None,
    false_alarms: Annotated[
        float, typer.Option(help="Allowed in a minute of rest.", callback=options.positive)
    ] = 1.0,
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
    from stream_realign._service.detect import Detectors
    from stream_realign._service.detect import detect as run_detector

    settings = load_config(config)
    detectors = Detectors(settings.onsets, false_alarms)
    if model:
        detectors = Detectors.of_model(model, settings, false_alarms)
    if file and out:
        return _search(file, settings, detectors, out, stop)
    options.configure_lsl(local)
    with contextlib.ExitStack() as stack:
        address, service = address or settings.publish.address, None
        if not model:
            service = Subscriber(address, ["template"], key=key, server_key=server_key)
            stack.enter_context(service)
        display = stack.enter_context(contextlib.closing(Display()))
        return run_detector(settings, detectors, service, publish, stop, display.take)


def _search(
    file: Path, settings: Config, detectors: "Detectors", out: Path, stop: threading.Event
) -> None:
    import numpy as np

    from stream_realign._adapters.files.output import require_unused
    from stream_realign._adapters.files.recordings import read_recording
    from stream_realign._adapters.files.summary_tables import detection_table
    from stream_realign._cli.terminal import progress, say, warn
    from stream_realign._service.detect import search
    from stream_realign._validation import listing
    from stream_realign._views.text import counted

    require_unused(out, resumable=False)
    recording = read_recording(file, msgspec.structs.replace(settings, markers=Markers()))
    used = {name for template in detectors.templates.values() for name in template.channels}
    dead = [
        n
        for n, row in zip(recording.channels, recording.samples.T, strict=True)
        if n in used and not np.nanstd(row) > 0
    ]
    warn(
        recording.notes
        + [f"{listing(dead)} has no signal, so fewer responses will be found"] * bool(dead)
    )
    if recording.epoch:
        raise UserError(f"{file} holds epochs. detect searches a continuous recording.")
    with progress("detect", len(recording.stamps)) as advance:
        found = search(recording, detectors, stop, advance)
    out.mkdir(parents=True, exist_ok=True)
    for name, content in detection_table(found, float(recording.stamps[0])):
        (out / name).write_bytes(content)
    warn(["the search was interrupted before the end of the recording"] * stop.is_set())
    say(f"Wrote {counted(len(found), 'detection')} to {out / 'detections.tsv'}")
