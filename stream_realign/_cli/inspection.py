"""The `inspect` command: what a recording or the network holds, and a first config for it."""

from pathlib import Path
from typing import Annotated

import typer

from stream_realign._cli import options
from stream_realign._errors import UserError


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
    from stream_realign._adapters.files.config_file import load_sources
    from stream_realign._cli import contents
    from stream_realign._cli.terminal import say

    if write_config and write_config.exists():
        raise UserError(f"{write_config} already exists. Give --write-config another file name.")
    settings = load_sources(config) if config else None
    if file is None:
        draft = contents.show_live(settings, local)
    else:
        draft = contents.show_recording(file, settings, need_signal=bool(write_config))
    if write_config:
        write_config.write_text(draft.text(), encoding="utf-8")
        say(f"Wrote {write_config}. Check its `conditions` and its window.")
