"""Heavy work that the engine hands out.

A job is a function of data that nothing changes. Its result is collected at a trial fixed in
advance, so where and when it ran leaves no trace in the results.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

Submit = Callable[[Callable[[], Any]], Future[Any]]


def run_inline(job: Callable[[], Any]) -> Future[Any]:
    """Do the job now. The service passes an executor's `submit` in place of this."""
    future: Future[Any] = Future()
    future.set_result(job())
    return future


@dataclass
class Recurring:
    """A job that is repeated at growing intervals, counted in trials learned."""

    submit: Submit
    due: int  # when it next starts
    growth: float
    longest: int  # interval
    allowed: float = 0.1  # the share of the interval that it is given to finish in
    started: int = 0
    _future: Future[Any] | None = None

    def start(self, learned: int, make: Callable[[], Callable[[], Any]], hurry: bool) -> None:
        """Hand out the job that `make` returns, if it is due and there is time."""
        if learned >= self.due and self._future is None and not hurry:
            self._future, self.started = self.submit(make()), learned
            self.due = learned + min(math.ceil(learned * (self.growth - 1)), self.longest)

    def collect(self, learned: float, hurry: bool) -> Any:
        """Return the result if its trial has come, or else None. In a hurry, never wait for it."""
        wait = max(1, int(self.allowed * (self.due - self.started)))
        if self._future is None or learned < self.started + wait:
            return None
        if hurry and not self._future.done():
            return None
        future, self._future = self._future, None
        return future.result()
