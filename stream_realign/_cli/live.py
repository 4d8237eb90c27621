"""The commands that speak LSL: `run` and `replay`."""

import contextlib
import time
from pathlib import Path
from typing import Annotated

import typer

from stream_realign._cli import clients, options
from stream_realign._errors import UserError


def run(
    config: options.MaybeConfig = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A new folder for the session. By default, one named by date and time."),
    ] = None,
    resume: Annotated[
        Path | None, typer.Option(help="Carry on the session in this folder.")
    ] = None,
    model: options.Model = None,
    frozen: options.Frozen = False,
    recording: Annotated[bool, typer.Option(help="Keep the streams in recording.xdf.")] = True,
    save: Annotated[bool, typer.Option(help="With --no-save, there is no folder at all.")] = True,
    monitor: Annotated[
        bool, typer.Option("--monitor", help="Open the page from which the session is run.")
    ] = False,
    local: options.Local = False,
) -> None:
    """Run the service: LSL in, ZeroMQ out. Ctrl-C stops it."""
    stop = options.stop_on_signals()
    from stream_realign._adapters.files import session_log
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.files.output import remove_unused_folder
    from stream_realign._cli.monitor_process import beside
    from stream_realign._cli.terminal import Display, say, warn
    from stream_realign._service.live.opening import Start
    from stream_realign._service.live.rescue import rescue
    from stream_realign._service.live.service import Service

    if resume:
        if model or (out and out.resolve() != resume.resolve()):
            raise UserError("--resume uses that folder and its model. Leave out --out and --model.")
        session_log.read_about(resume)
        config, out = config or resume / session_log.CONFIG, resume
    if config is None:
        raise UserError("run needs --config. `stream-realign inspect --write-config` drafts one.")
    if frozen and not (model or resume):
        raise UserError("--frozen needs a calibration to work from: give --model or --resume.")
    if out and not save:
        raise UserError(
            "--no-save writes no folder. Leave it out, or leave out --out and --resume."
        )
    settings = load_config(config)
    if monitor and settings.publish.curve:
        raise UserError(
            "With `publish.curve`, start `stream-realign monitor` with a client's --key."
        )
    options.configure_lsl(local)
    is_unnamed = out is None
    if is_unnamed and save:
        out = Path(time.strftime("session-%Y-%m-%d-%H%M%S"))

    with contextlib.closing(Display()) as display, contextlib.ExitStack() as stack:
        start = Start(out, bool(resume), model, frozen, recording)
        service = Service(settings, start, stop, display.take)
        say(f"The session is saved in {out}" if out else "Nothing is saved.")
        say(f"Results are published on {service.publisher.address}")
        say(f"Commands are taken on {service.control.address}")
        if monitor:
            address = service.publisher.address.replace("0.0.0.0", "127.0.0.1")
            stack.enter_context(beside(address, clients.show_page))
        try:
            service.run()
        except UserError:
            if out and not resume and not session_log.read_trials(out):
                remove_unused_folder(out)
            raise
    if recorder := service.recorder:
        from stream_realign._views.report import write_report

        if recorder.unwritten is not None:
            stop.clear()
            rescue(recorder, stop, lambda note: warn([note]))
        if recorder.problem:
            raise UserError(f"The output is incomplete: {recorder.problem}.")
        is_empty = recorder.about.start is None and not session_log.read_trials(recorder.path)
        if is_unnamed and is_empty:
            remove_unused_folder(recorder.path)
            say("No signal came, so the folder was removed.")
        else:
            say(f"Report: {write_report(recorder.path)}")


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

    config = config or options.own_config(file)
    settings = load_config(config) if config else None
    recording = read_recording(file, settings)
    warn(recording.notes)
    options.configure_lsl(local)
    player = Replay(recording, settings, speed)
    say(f"Offering {recording.name}; waiting for a consumer.")
    player.wait_for_consumers(stop)
    with progress("replay", len(recording.stamps)) as advance:
        player.play(speed, loop, stop, advance)
