"""Options that several commands share, and how they stop."""

import signal
import threading
from pathlib import Path
from typing import Annotated

import typer

File = Annotated[
    Path, typer.Argument(help="A recording, or a session's folder.", show_default=False)
]
ConfigFile = Annotated[Path, typer.Option("--config", "-c", help="The YAML config.")]
MaybeConfig = Annotated[
    Path | None, typer.Option("--config", "-c", help="A YAML config to take settings from.")
]
Local = Annotated[bool, typer.Option("--local", help="Keep LSL discovery on this machine.")]
Model = Annotated[Path | None, typer.Option(help="Start from this earlier calibration.")]
Frozen = Annotated[bool, typer.Option("--frozen", help="Estimate, but do not learn.")]
Address = Annotated[
    str | None, typer.Option(help="The service's address, if not the config's or the default.")
]
Key = Annotated[Path | None, typer.Option(help="This client's .key_secret file, for CURVE.")]
ServerKey = Annotated[Path | None, typer.Option(help="The service's .key file, for CURVE.")]


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < float("inf"):
        raise typer.BadParameter("it must be above 0")
    return value


def own_config(path: Path) -> Path | None:
    """Return the config in a session's folder, if that is what the path names."""
    from stream_realign._adapters.files.session_log import CONFIG, RECORDING

    return path / CONFIG if (path / RECORDING).is_file() else None


def stop_on_signals() -> threading.Event:
    """Return an event that Ctrl-C and SIGTERM set, in place of ending the process."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        # The interrupted code may hold the event's lock, so another thread has to set it.
        threading.Thread(target=stop.set, daemon=True).start()

    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, handle)
    return stop


def configure_lsl(local: bool) -> None:
    from stream_realign._adapters.lsl.library import stay_local

    if local:
        stay_local()
