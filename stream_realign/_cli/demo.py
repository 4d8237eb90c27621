"""The `demo` command."""

from pathlib import Path
from typing import Annotated

import typer

from stream_realign._cli import clients, options

_HEADER = ["trial", "status", "true", "estimated", "90 % interval", "error"]
_ROWS = 15


def demo(
    monitor: Annotated[bool, typer.Option("--monitor", help="Open the live page too.")] = False,
    out: Annotated[Path | None, typer.Option(help="A new folder for the results.")] = None,
) -> None:
    """Play a simulated session through LSL, the service and ZeroMQ, against the truth."""
    stop = options.stop_on_signals()
    import contextlib

    import numpy as np
    from rich.live import Live

    from stream_realign._cli.terminal import console, make_table, say, summarise
    from stream_realign._service.demo import Demo
    from stream_realign._simulation.scoring import jitter_reduction
    from stream_realign._views.session_view import SessionView
    from stream_realign._views.text import ms
    from stream_realign.messages import Trial

    say("Simulated EEG -> LSL -> service -> ZeroMQ. The first start takes longer: it compiles.")
    view, rows, pairs = SessionView(), [], []
    with Demo(out, stop, speed=6 if monitor else 15) as session, contextlib.ExitStack() as stack:
        if monitor:
            from stream_realign._views.monitor import TOPICS, serve

            session.beside(
                TOPICS,
                lambda feed, end: serve(feed, 0, end, lambda url: clients.show_page(url, True)),
            )
        live = (
            stack.enter_context(Live(console=console, auto_refresh=False))
            if console.is_terminal
            else None
        )
        for message in session.messages():
            view.take(message)
            if isinstance(message, Trial):
                truth, found = session.truth[message.trial - 1], message.components.get("p3")
                rows.append([str(message.trial), message.status, ms(truth), "", "", ""])
                if found and found.latency is not None and found.interval:
                    pairs.append((found.latency, truth))
                    rows[-1][3:] = (
                        ms(found.latency),
                        " to ".join(map(ms, found.interval)),
                        ms(found.latency - truth),
                    )
                if live:
                    live.update(make_table(_HEADER, rows[-_ROWS:]), refresh=True)
                else:
                    say(
                        ", ".join(
                            f"{name} {cell}"
                            for name, cell in zip(_HEADER, rows[-1], strict=True)
                            if cell
                        )
                    )
    summarise(view)
    if len(pairs) > 2:
        estimates, truths = np.transpose(pairs)
        say(
            f"Jitter removed: {jitter_reduction(estimates, truths):.0%} "
            f"(SD {ms(truths.std())} before, {ms((estimates - truths).std())} after)"
        )
    if out:
        from stream_realign._views.report import write_report

        say(f"Report: {write_report(out)}")
