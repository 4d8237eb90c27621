"""When costly work is done again, and the jobs that do it beside the stream.

A job is a function of data that nothing changes. Its result is collected at a trial fixed in
advance, so where and when it ran leaves no trace in the results.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from stream_realign._base.state import Calibration, Stateful
from stream_realign._errors import Faults

Submit = Callable[[Callable[[], Any]], Future[Any]]
_LEAST_TIME = 2.0  # seconds between markers that a job is given, however fast trials come


class Schedule(NamedTuple):
    """One more trial changes many trials little, so work is redone once they have grown."""

    growth: float  # the share by which they must grow
    longest: int = 10**9  # or the number, if that is fewer

    def after(self, count: int) -> int:
        """Return when work that was done at `count` trials is next due."""
        return count + max(min(math.ceil(count * self.growth), self.longest), 1)

    def falls_on(self, count: int) -> bool:
        """Return whether work that began with the first trial is due at this one."""
        growing = _while_growing(self)
        last = growing[-1]
        return count in growing if count <= last else (count - last) % max(self.longest, 1) == 0


@lru_cache(maxsize=1024)
def _while_growing(schedule: Schedule) -> list[int]:
    """Return when work is due, until the intervals have reached the longest."""
    due = [1]
    while (following := schedule.after(due[-1])) - due[-1] < schedule.longest:
        due.append(following)
    return due


def run_inline(job: Callable[[], Any]) -> Future[Any]:
    """Do the job now. The service passes an executor's `submit` in place of this."""
    future: Future[Any] = Future()
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
    return future


class Jobs(NamedTuple):
    """Where jobs are handed out, and where those that fail are reported."""

    submit: Submit
    faults: Faults


@dataclass(frozen=True)
class TrialContext:
    """The trial that is being learned."""

    trial: int = 0
    time: float = 0.0  # of its marker
    defer_refits: bool = False  # jobs are put off for lack of time
    frozen: bool = False  # the trial is evidence, and changes no calibration
    rejected: bool = False


class Recurring(Stateful):
    """A job that is repeated on a schedule. One that is out when a model is saved is due again."""

    due: Calibration[int]

    def __init__(
        self, jobs: Jobs, name: str, first: int, schedule: Schedule, allowed: float = 0.1
    ) -> None:
        """`allowed` is the share of the interval that the job is given to finish in."""
        self.due, self._started, self._time = first, 0, 0.0
        self._jobs, self._name, self._schedule, self._allowed = jobs, name, schedule, allowed
        self._future: Future[Any] | None = None

    def start(
        self, learned: int, context: TrialContext, make: Callable[[], Callable[[], Any]]
    ) -> None:
        """Hand out the job that `make` returns, if it is due and there is time."""
        if learned >= self.due and self._future is None and not context.defer_refits:
            self._future = self._jobs.submit(make())
            self._started, self._time = learned, context.time

    def collect(self, learned: int, context: TrialContext) -> Any:
        """Return the result if its trial has come, else None. With `defer_refits`, never wait."""
        wait = max(1, int(self._allowed * (self._schedule.after(self._started) - self._started)))
        early = learned < self._started + wait or abs(context.time - self._time) < _LEAST_TIME
        if self._future is None or early or (context.defer_refits and not self._future.done()):
            return None
        return self.finish()

    def finish(self) -> Any:
        """Wait for the result of any job that is out. One that failed is reported, and has none."""
        if (future := self._future) is None:
            return None
        self._future, self.due = None, self._schedule.after(self._started)
        try:
            return future.result()
        except Exception as error:
            self._jobs.faults.report(error, f"in {self._name}", "it will be tried again")
            return None
