"""The `stream-realign` command. Commands import what they need when run, so help is quick."""

import os
import sys
from typing import Annotated

import typer

from stream_realign import __version__
from stream_realign._cli import clients, demo, detection, files, inspection, live
from stream_realign._errors import UserError

_COMPUTING = (
    "analyze",
    "compare",
    "demo",
    "detect",
    "pool",
)  # `run` tells of compiling in its status

app = typer.Typer(
    help="Single-trial latencies and realigned templates from live LSL streams.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    live.run,
    live.replay,
    files.analyze,
    files.pool,
    files.compare,
    files.simulate,
    inspection.inspect,
    files.report,
    clients.listen,
    clients.control,
    detection.detect,
    clients.monitor,
    clients.keys,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"stream-realign {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Take the options that come before any command."""
    if context.invoked_subcommand in _COMPUTING and "--help" not in sys.argv:
        from stream_realign._cli.terminal import say
        from stream_realign._compile_progress import CompileProgress

        context.with_resource(CompileProgress(lambda note: say(note.capitalize())))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        # On Windows, Typer expands wildcards only in the arguments that it reads for itself.
        sys.argv[1:] = inspection.with_default_config_name(sys.argv[1:])
        app(prog_name="stream-realign")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except UserError as error:
        _refuse(str(error))
    except OSError as error:
        _refuse(f"{error}. Check the path, its permissions and the free space.")
    except MemoryError:
        _refuse("There is not enough memory. Use fewer channels or a shorter session.")


def _refuse(message: str) -> None:
    from stream_realign._adapters.files.text import printable

    print("Error:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    sys.exit(2)
