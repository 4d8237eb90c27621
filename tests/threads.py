"""The command line in this process, with the commands that keep running on threads."""

import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from stream_realign._cli import options
from stream_realign._cli.main import app


class Commands:
    """`finish` stands in for Ctrl-C, and raises whatever a command raised."""

    def __init__(self, monkeypatch):
        self._stop, self._pool, self._started = threading.Event(), ThreadPoolExecutor(4), []
        self._switch_interval = sys.getswitchinterval()
        monkeypatch.setattr(options, "stop_on_signals", lambda: self._stop)

    def run(self, *arguments):
        assert not app([*map(str, arguments)], standalone_mode=False)

    def start(self, *arguments):
        self._started.append(self._pool.submit(self.run, *arguments))

    def finish(self):
        self._stop.set()
        while self._started:
            self._started.pop().result()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        try:
            self.finish()
        finally:
            self._pool.shutdown()
            sys.setswitchinterval(self._switch_interval)  # the service tunes both for latency
            gc.unfreeze()
