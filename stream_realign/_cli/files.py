"""The commands that work on files: `analyze`, `compare`, `simulate` and `report`."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from stream_realign._cli import options
from stream_realign._errors import UserError

_ANONYMOUS = 5  # sessions: a smaller pool gets a word on what it reveals


def analyze(
    file: Annotated[
        list[Path], typer.Argument(help="Recordings, sessions' folders, or a BIDS folder.")
    ],
    out: Annotated[Path, typer.Option(help="A new folder for the results.")],
    config: options.MaybeConfig = None,
    model: options.Model = None,
    frozen: options.Frozen = False,
    join: Annotated[
        bool, typer.Option("--join", help="Take all the files as runs of one session.")
    ] = False,
    jobs: Annotated[
        int | None,
        typer.Option(min=1, help="Sessions at a time. By default, one for each core, up to 8."),
    ] = None,
) -> None:
    """Analyse recordings. A person's runs are one session; several sessions get a group table."""
    from stream_realign._service.parallel import collect_seldom, default_processes

    collect_seldom()
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.files.group import find_sessions, write_group_tables
    from stream_realign._cli.analysis import Analysis
    from stream_realign._cli.terminal import warn

    if frozen and not model:
        raise UserError("--frozen needs a calibration to work from: give --model.")
    if not (config := config or options.own_config(file[0])):
        raise UserError(
            "analyze needs --config. `stream-realign inspect --write-config` drafts one."
        )
    analysis = Analysis(load_config(config), model, frozen)
    sessions = find_sessions(file, join)
    if analysis.config.markers.file and sum(map(len, sessions.values())) > 1:
        raise UserError(
            "`markers.file` names the events of one recording, but there are several. Leave it "
            "out, and put each recording's events beside it as NAME_events.tsv."
        )
    stop = options.stop_on_signals()
    if len(sessions) > 1:
        problem = analysis.group(sessions, out, jobs or default_processes(), stop)
    else:
        ((name, runs),) = sessions.items()
        problem = analysis.single(runs, out, stop)
        if runs != file[:1]:  # a group of one
            write_group_tables(out, {name: out}, {name: problem})
    if stop.is_set():
        warn(problem.splitlines())
        raise typer.Exit(128 + signal.SIGINT)
    if problem:
        raise UserError(problem)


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
    preset: Annotated[
        str, typer.Argument(help="mono, bi, dvca, eeg, noise, speller, ecog or ecog-small.")
    ],
    out: Annotated[Path, typer.Option(help="The new .xdf file.")],
    trials: Annotated[int | None, typer.Option(min=1, max=10_000)] = None,
    channels: Annotated[int | None, typer.Option(min=1, max=1024)] = None,
    snr: Annotated[
        float | None, typer.Option(min=0, max=1000, help="The response's strength.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Write a simulated session, with its truth and a config."""
    from stream_realign._adapters.files.xdf_writer import write_session
    from stream_realign._cli.terminal import say
    from stream_realign._simulation import presets

    paths = write_session(out, presets.simulate(preset, seed, trials, channels, snr))
    say(f"Wrote {', '.join(map(str, paths))}")


def report(folder: Annotated[Path, typer.Argument(help="An output folder.")]) -> None:
    """Make a folder's final analysis, report, tables and exports again, also after a crash."""
    from stream_realign._service.parallel import collect_seldom

    collect_seldom()
    from stream_realign._adapters.files.checkpoints import Checkpoints
    from stream_realign._adapters.files.output import OutputFolder, finish_exchange_after_a_crash
    from stream_realign._adapters.files.session_log import config_differs
    from stream_realign._cli.terminal import say, warn
    from stream_realign._service.warm_up import one_blas_thread
    from stream_realign._views.report import write_report

    finish_exchange_after_a_crash(folder)
    output = OutputFolder(folder)
    if config_differs(folder):
        warn(
            [
                "config.yaml has been edited, but the results and the report are those of the "
                "settings that were used. `analyze` applies others, given the session's folder or "
                "its recording"
            ]
        )
    one_blas_thread()
    try:
        output.conclude()
    except Exception as error:  # such as a method that is not installed here
        warn([f"the final analysis was not made again, so the logged results stand: {error}"])
    output.finish()
    warn(filter(None, [output.epochs.damage, output.problem]))
    try:
        Checkpoints(folder).finish()  # so that model.npz can be copied alone
    except (OSError, UserError) as error:
        warn([f"the log of changes was not folded into the model: {error}"])
    say(f"Report: {write_report(folder, output.concluded)}")


def pool(
    session: Annotated[
        list[Path], typer.Argument(help="Output folders, a group's folder, or model files.")
    ],
    out: Annotated[Path, typer.Option(help="The new .npz file.")],
) -> None:
    """Make one calibration from earlier sessions, for `--model`. It holds only averages."""
    if out.exists():
        raise UserError(f"{out} already exists. Give --out a new name.")
    if out.suffix != ".npz":
        raise UserError(f"--out must end in .npz, and {out} does not.")
    from functools import partial

    from stream_realign._adapters.files.group import find_models
    from stream_realign._cli.terminal import progress, say, show_table, warn
    from stream_realign._core.migrations import load_model
    from stream_realign._core.model_file import save_arrays
    from stream_realign._core.pooling import make_pool
    from stream_realign._service.warm_up import one_blas_thread

    one_blas_thread()
    models = {name: partial(load_model, path) for name, path in find_models(session).items()}
    out.parent.mkdir(parents=True, exist_ok=True)
    with progress("pool", 2 * len(models)) as advance:
        state, members = make_pool(models, advance)
    save_arrays(out, state)
    rows = [
        [
            m.name,
            m.trials,
            "n/a" if m.agreement is None else f"{m.agreement:.2f}",
            f"{m.weight:.2f}",
        ]
        for m in members
    ]
    show_table(["session", "trials", "agreement", "weight"], rows)
    say('"agreement" is the correlation of a session\'s average with that of the others.')
    warn(f"{m.name}{' is left out' * (not m.weight)}: {m.problem}" for m in members if m.problem)
    used = [member for member in members if member.weight]
    if len(used) == 1:
        warn([f"The pool is of {used[0].name} alone, so it holds that person's average."])
    elif len(used) < _ANONYMOUS:
        warn(["From this pool and the other sessions, one person's average can be worked out."])
    if len(used) > 1 and any((member.agreement or 0) <= 0 for member in used):
        warn(["The sessions do not predict each other, so all count alike. Look at their reports."])
    say(f"Wrote {out}. Start a session from it with --model.")
    if unreadable := [member.name for member in members if member.is_unreadable]:
        raise UserError(f"The pool lacks {', '.join(unreadable)}, which could not be read.")
