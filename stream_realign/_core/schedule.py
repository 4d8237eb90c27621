"""Heavy work that the engine hands out.

A job is a function of data that nothing changes. Its result is collected at a trial fixed in
advance, so where and when it ran leaves no trace in the results.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_realign._core.state import State
from stream_realign._errors import internal_error

Submit = Callable[[Callable[[], Any]], Future[Any]]
_LEAST_TIME = 2.0  # seconds between markers that a job is given, however fast trials come


def run_inline(job: Callable[[], Any]) -> Future[Any]:
    """Do the job now. The service passes an executor's `submit` in place of this."""
    future: Future[Any] = Future()
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
    return future


@dataclass(frozen=True)
class TrialContext:
    """The trial that is being learned. With `defer_refits`, jobs are put off for lack of time."""

    trial: int
    time: float  # of its marker
    defer_refits: bool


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
    _time: float = 0.0

    def start(
        self, learned: int, context: TrialContext, make: Callable[[], Callable[[], Any]]
    ) -> None:
        """Hand out the job that `make` returns, if it is due and there is time."""
        if learned >= self.due and self._future is None and not context.defer_refits:
            self._future, self.started, self._time = self.submit(make()), learned, context.time
            self.due = learned + min(math.ceil(learned * (self.growth - 1)), self.longest)

    def collect(self, learned: int, context: TrialContext) -> Any:
        """Return the result if its trial has come, else None. With `defer_refits`, never wait."""
        wait = max(1, int(self.allowed * (self.due - self.started)))
        early = learned < self.started + wait or abs(context.time - self._time) < _LEAST_TIME
        if self._future is None or early or (context.defer_refits and not self._future.done()):
            return None
        return self.finish()

    def finish(self) -> Any:
        """Wait for the result of any job that is out. One that failed is logged, and has none."""
        future, self._future = self._future, None
        try:
            return future and future.result()
        except Exception as error:
            internal_error(error, "in a refit, which is left out")
            return None

    def state(self) -> State:
        """Return the schedule. A job that is still out is due again after a restart."""
        due = self.due if self._future is None else self.started
        return {"due": np.array(due), "pace": np.array([self.growth, self.longest])}

    def restore(self, state: State) -> None:
        """Carry on with a saved schedule. What it lacks stays as it is."""
        self.due = int(state.get("due", self.due))
        if "pace" in state:
            self.growth, self.longest = float(state["pace"][0]), int(state["pace"][1])
