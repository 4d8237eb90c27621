"""The `demo` command."""

import contextlib
import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_realign._cli import clients, options

if TYPE_CHECKING:
    from stream_realign._service.demo import LatencyDemo
    from stream_realign._service.speller_demo import SpellerDemo
    from stream_realign._views.session_view import SessionView

_HEADER = ["trial", "status", "true", "estimated", "90 % interval", "error"]
_ROWS = 15


class _Kind(enum.StrEnum):
    LATENCY = "latency"
    SPELLER = "speller"


def demo(
    kind: Annotated[
        _Kind, typer.Argument(help="Latencies of a P3, or a P300 speller in a closed loop.")
    ] = _Kind.LATENCY,
    monitor: Annotated[bool, typer.Option("--monitor", help="Open the live page too.")] = False,
    out: Annotated[Path | None, typer.Option(help="A new folder for the results.")] = None,
) -> None:
    """Play a simulated session through LSL, the service and ZeroMQ, against the truth."""
    stop = options.stop_on_signals()
    from stream_realign._cli.monitor_process import beside
    from stream_realign._cli.terminal import say, summarise
    from stream_realign._service.demo import LatencyDemo
    from stream_realign._service.speller_demo import SpellerDemo
    from stream_realign._views.session_view import SessionView

    say("Simulated EEG -> LSL -> service -> ZeroMQ. The first start takes longer: it compiles.")
    view, make = SessionView(), SpellerDemo if kind is _Kind.SPELLER else LatencyDemo
    with make(out, stop, speed=6 if monitor else 15) as session, contextlib.ExitStack() as stack:
        if monitor:
            stack.enter_context(beside(session.address, clients.show_page))
        if isinstance(session, SpellerDemo):
            outcome = _show_letters(session, view)
        else:
            outcome = _show_latencies(session, view)
    if isinstance(session, LatencyDemo):
        summarise(view)
    if outcome:
        say(outcome)
    if out:
        from stream_realign._views.report import write_report

        say(f"Report: {write_report(out)}")


def _show_latencies(session: "LatencyDemo", view: "SessionView") -> str:
    """Print each trial beside its truth, and return the outcome."""
    import numpy as np
    from rich.live import Live

    from stream_realign._cli.terminal import console, make_table, say
    from stream_realign._simulation.session import jitter_reduction
    from stream_realign._views.text import ms
    from stream_realign.messages import Trial

    rows, pairs = [], []
    live = Live(console=console, auto_refresh=False) if console.is_terminal else None
    with live or contextlib.nullcontext():
        for message in session.messages():
            view.take(message)
            if isinstance(message, Trial):
                truth, found = session.truth[message.trial - 1], message.components.get("p3")
                rows.append([str(message.trial), message.status, ms(truth), "", "", ""])
                if found and found.latency is not None and found.interval:
                    pairs.append((found.shift or 0.0, truth))
                    interval = " to ".join(map(ms, found.interval))
                    rows[-1][3:] = ms(found.latency), interval, ms(found.latency - truth)
                if live:
                    live.update(make_table(_HEADER, rows[-_ROWS:]), refresh=True)
                else:
                    cells = zip(_HEADER, rows[-1], strict=True)
                    say(", ".join(f"{name} {cell}" for name, cell in cells if cell))
    if len(pairs) < 3:
        return ""
    estimates, truths = np.transpose(pairs)
    return (
        f"Jitter removed: {jitter_reduction(estimates, truths):.0%} "
        f"(SD {ms(truths.std())} before, {ms((estimates - truths).std())} after)"
    )


def _show_letters(session: "SpellerDemo", view: "SessionView") -> str:
    """Print the calibration and each letter, and return the outcome."""
    from stream_realign._cli.terminal import say
    from stream_realign._service.speller_demo import COPIED, SPACING, Spelled
    from stream_realign.messages import Quality

    say(f"Calibration: the person copies {COPIED}, and each marker says if it is a target.")
    auc = ""
    spelled: list[Spelled] = []
    for event in session.events():
        if not isinstance(event, Spelled):
            view.take(event)
            if isinstance(event, Quality) and event.auc is not None and event.auc_interval:
                auc = ", AUC {:.2f} ({:.2f} to {:.2f})".format(event.auc, *event.auc_interval)
        elif event.chosen is None:
            say(f"  copied {event.meant}: {event.flashes} flashes{auc}")
        else:
            if not spelled:
                say("Spelling: learning is frozen, and the flashes stop at 99 % certainty.")
            spelled += [event] * bool(event.meant)
            meant = f"meant {event.meant}" if event.meant else "looked away"
            say(
                f"  {meant}, chose {event.chosen or 'nothing'} with {event.probability:.1%} "
                f"after {event.flashes} flashes ({event.flashes * SPACING:.1f} s)"
            )
    if not spelled:
        return ""
    right = sum(letter.chosen == letter.meant for letter in spelled)
    text = "".join(letter.chosen or "" for letter in spelled)
    return f"Spelled {text}: {right} of {len(spelled)} letters right"
