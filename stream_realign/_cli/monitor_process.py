"""The monitor that `run --monitor` and `demo --monitor` open."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection

from stream_realign._adapters.zeromq.subscriber import Subscriber

_LAST_WORD = 8.0  # seconds for which a monitor outlives a service that was killed


@contextmanager
def beside(address: str, ready: Callable[[str], None]) -> Iterator[None]:
    """Serve from a process of its own, so that drawing takes no time from the service."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve_until_told, args=(address, theirs, ready), daemon=True)
    process.start()
    theirs.close()
    try:
        yield
    finally:
        if process.is_alive():
            ours.send(None)
        process.join(_LAST_WORD)


def _serve_until_told(address: str, told: Connection, ready: Callable[[str], None]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it shows the final analysis after Ctrl-C
    if hasattr(os, "nice"):
        os.nice(10)
    stop = threading.Event()

    def listen() -> None:
        try:
            told.recv()
        except EOFError:
            stop.wait(_LAST_WORD)
        stop.set()

    threading.Thread(target=listen, daemon=True).start()
    from stream_realign._views.feed import TOPICS
    from stream_realign._views.monitor_server import serve

    with Subscriber(address, TOPICS, history=True) as subscriber:
        serve(subscriber, 0, stop, ready)
