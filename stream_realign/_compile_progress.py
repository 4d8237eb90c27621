"""Telling the user how far numba has come with compiling our kernels."""

import time
from collections.abc import Callable
from typing import Any, Self

from numba.core import event

_EVERY = 1.5  # seconds between notes, at least


class CompileProgress(event.Listener):
    """While it is entered, `note` tells how far compiling has come, and `tell` hears each change.

    Nothing is said of kernels that are loaded from the cache.
    """

    def __init__(self, tell: Callable[[str], None] | None = None) -> None:
        self.note = ""
        self._tell, self._count, self._started, self._due = tell, 0, 0.0, 0.0

    def __enter__(self) -> Self:
        event.register("numba:compile", self)
        return self

    def __exit__(self, *exception: object) -> None:
        event.unregister("numba:compile", self)
        self.note = ""

    def on_start(self, compiling: Any) -> None:
        if not compiling.data["dispatcher"].py_func.__module__.startswith(f"{__package__}."):
            return
        now = time.monotonic()
        self._count, self._started = self._count + 1, self._started or now
        if now >= self._due:
            self._due = now + _EVERY
            self.note = (
                f"compiling for this machine, on the first run only: routine {self._count}, "
                f"{now - self._started:.0f} s so far"
            )
            if self._tell:
                self._tell(self.note)

    def on_end(self, compiling: Any) -> None:
        """Say nothing: the next start does."""
