"""The commands that work on files: `analyze`, `compare`, `simulate` and `report`."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from stream_realign._cli import options
from stream_realign._errors import UserError


def analyze(
    file: options.File,
    config: options.ConfigFile,
    out: Annotated[Path, typer.Option(help="A new folder for the results.")],
    model: options.Model = None,
    frozen: options.Frozen = False,
) -> None:
    """Run the engine over a recording, as fast as it can."""
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.files.recordings import read_recording
    from stream_realign._cli.terminal import progress, say, summarise, warn
    from stream_realign._service import offline
    from stream_realign._views.report import write_report
    from stream_realign._views.session_view import SessionView

    if frozen and not model:
        raise UserError("--frozen needs a calibration to work from: give --model.")
    settings = load_config(config)
    recording, view, stop = read_recording(file, settings), SessionView(), options.stop_on_signals()
    with progress("analyze", len(recording.stamps)) as advance:
        problem = offline.analyze(recording, settings, out, model, frozen, stop, advance, view.take)
    warn(view.status.warnings if view.status else [])
    summarise(view)
    say(f"Report: {write_report(out)}")
    if problem:
        raise UserError(f"The output is incomplete: {problem}.")
    if stop.is_set():
        raise typer.Exit(128 + signal.SIGINT)


def compare(file: options.File, config: options.ConfigFile) -> None:
    """Run every method on a recording, and test whether each one's realigning helps."""
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.files.recordings import read_recording
    from stream_realign._cli.terminal import progress, say, show_table, warn
    from stream_realign._service import offline
    from stream_realign._views import text
    from stream_realign.estimators._registry import available

    settings = load_config(config)
    recording = read_recording(file, settings)
    warn(recording.notes + offline.check_markers(recording, settings))
    with progress("compare", len(available()) * len(recording.stamps)) as advance:
        results, failures = offline.compare(recording, settings, advance)
    rows = []
    for q in results:
        figures = (q.dtav, ".3g"), (q.tested_dtav, ".2%"), (q.p_value, ".2g")
        numbers = ["n/a" if value is None else format(value, style) for value, style in figures]
        times = [", ".join(map(text.ms, each.values())) or "n/a" for each in (q.peak, q.jitter)]
        rows.append([q.condition, q.method, q.trials, *numbers, q.verdict, *times])
    header = ["condition", "method", "trials", "dTAV", "held out", "p", "verdict"]
    show_table([*header, "mean latency", "jitter SD"], rows)
    say("dTAV is the variance that realigning removes; it is large for a method that fits noise.")
    say('"held out" is the share removed from trials that were not yet learned. Go by it and by p.')
    warn(f"the method {method} failed, and is left out: {why}" for method, why in failures.items())


def simulate(
    preset: Annotated[str, typer.Argument(help="mono, bi, dvca, eeg, noise, ecog or ecog-small.")],
    out: Annotated[Path, typer.Option(help="The new .xdf file.")],
    trials: Annotated[int | None, typer.Option(min=1, max=10_000)] = None,
    channels: Annotated[int | None, typer.Option(min=1, max=1024)] = None,
    snr: Annotated[
        float | None, typer.Option(min=0, max=1000, help="The response's strength.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Write a simulated session, with its truth and a config."""
    from stream_realign._adapters.files.truth import write_session
    from stream_realign._cli.terminal import say
    from stream_realign._simulation import presets

    paths = write_session(out, presets.simulate(preset, seed, trials, channels, snr))
    say(f"Wrote {', '.join(map(str, paths))}")


def report(folder: Annotated[Path, typer.Argument(help="An output folder.")]) -> None:
    """Write an output folder's report, table and MNE exports again, also after a crash."""
    from stream_realign._adapters.files.output import OutputFolder
    from stream_realign._cli.terminal import say, warn
    from stream_realign._views.report import write_report

    output = OutputFolder(folder)
    output.finish()
    warn([output.problem] if output.problem else [])
    say(f"Report: {write_report(folder)}")
