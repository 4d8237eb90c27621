"""The commands that speak LSL: `run` and `replay`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from stream_realign._cli import options
from stream_realign._errors import UserError


def run(
    config: options.MaybeConfig = None,
    out: Annotated[Path | None, typer.Option(help="A new folder for the results.")] = None,
    resume: Annotated[
        Path | None, typer.Option(help="Carry on the session in this folder.")
    ] = None,
    model: options.Model = None,
    frozen: options.Frozen = False,
    local: options.Local = False,
) -> None:
    """Run the service: LSL in, ZeroMQ out. Ctrl-C stops it."""
    stop = options.stop_on_signals()
    from stream_realign._adapters.files import session_log
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.files.output import remove_unused_folder
    from stream_realign._cli.terminal import Display, warn
    from stream_realign._service.live.service import Service, Start

    if resume:
        if model or (out and out.resolve() != resume.resolve()):
            raise UserError("--resume uses that folder and its model. Leave out --out and --model.")
        session_log.read_about(resume)
        config, out = config or resume / session_log.CONFIG, resume
    if config is None:
        raise UserError("run needs --config. `stream-realign inspect --write-config` drafts one.")
    if frozen and not (model or resume):
        raise UserError("--frozen needs a calibration to work from: give --model or --resume.")
    settings = load_config(config)
    options.configure_lsl(local)
    if out is None:
        warn(["nothing is saved without --out"])
    with contextlib.closing(Display()) as display:
        service = Service(settings, Start(out, bool(resume), model, frozen), stop, display.take)
        try:
            service.run()
        except UserError:
            if out and not resume and not session_log.read_trials(out):
                remove_unused_folder(out)
            raise
    if service.recorder and out:
        from stream_realign._views.report import write_report

        if service.recorder.problem:
            raise UserError(f"The output is incomplete: {service.recorder.problem}.")
        write_report(out)


def replay(
    file: options.File,
    speed: Annotated[float, typer.Option(help="Times real time.", callback=options.positive)] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    config: options.MaybeConfig = None,
    local: options.Local = False,
) -> None:
    """Play a recording as an LSL signal and marker stream, once a consumer connects."""
    stop = options.stop_on_signals()
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.files.recordings import read_recording
    from stream_realign._cli.terminal import progress, say, warn
    from stream_realign._service.replay import Replay

    settings = load_config(config) if config else None
    recording = read_recording(file, settings)
    warn(recording.notes)
    options.configure_lsl(local)
    player = Replay(recording, settings, speed)
    say(f"Offering {recording.name}; waiting for a consumer.")
    player.wait_for_consumers(stop)
    with progress("replay", len(recording.stamps)) as advance:
        player.play(speed, loop, stop, advance)
