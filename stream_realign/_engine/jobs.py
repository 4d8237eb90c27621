"""Heavy work that the engine hands out.

A job is a function of its own copy of the data. Whoever hands it out collects the result at a trial
fixed in advance, so where and when it ran leaves no trace in the results.
"""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

Submit = Callable[[Callable[[], Any]], Future[Any]]


def run_inline(job: Callable[[], Any]) -> Future[Any]:
    """Do the job now. The service passes an executor's `submit` in place of this."""
    future: Future[Any] = Future()
    future.set_result(job())
    return future
