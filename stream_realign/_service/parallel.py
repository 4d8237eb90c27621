"""Jobs in processes of their own, so that one that crashes costs no other."""

import atexit
import gc
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from stream_realign._errors import UserError

# A job is given an event that asks it to stop, and a function to call with the share that is done.
Job = Callable[[threading.Event, Callable[[float], None]], Any]
_POLL = 0.1  # seconds
_MOST = 8  # processes by default; each holds a whole session in memory
_shared: list[Any] = []  # in a worker: the stop flag, and every job's progress


def default_processes() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST)


def collect_seldom() -> None:
    """Spare a batch process the collector's passes over the large libraries' objects."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def run_jobs(
    jobs: Sequence[Job], processes: int, stop: threading.Event, advance: Callable[[float], None]
) -> Iterator[tuple[int, Any]]:
    """Yield each job's index with its result, or with its exception, as it ends.

    `advance` is told how many jobs' worth of work is done. Once `stop` is set, no job begins.
    """
    context = multiprocessing.get_context("spawn")
    # Neither has a lock, which a process that crashed could be left holding.
    stopping, shares = context.RawValue("b", 0), context.RawArray("d", len(jobs))
    idle: queue.SimpleQueue[ProcessPoolExecutor] = queue.SimpleQueue()

    def new_worker() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, context, _begin, (stopping, shares))

    def attend(index: int) -> Any:
        if stopping.value:
            return UserError("It was not analysed, since the command was interrupted.")
        worker = idle.get()
        try:
            return worker.submit(_run, jobs[index], index).result()
        except BrokenProcessPool:
            worker.shutdown()
            worker = new_worker()
            return UserError(
                "Its process ended abruptly. Either a file is damaged, or memory ran out: "
                "try --jobs 1."
            )
        except Exception as error:
            return error
        finally:
            shares[index] = 1
            idle.put(worker)

    for _ in range(processes):
        idle.put(new_worker())
    threads = ThreadPoolExecutor(processes)
    try:
        waiting = {threads.submit(attend, index): index for index in range(len(jobs))}
        while waiting:
            stopping.value = stop.is_set()
            for future in sorted(wait(waiting, _POLL).done, key=waiting.__getitem__):
                yield waiting.pop(future), future.result()
            advance(sum(shares))
    finally:
        stopping.value = True
        threads.shutdown()
        while not idle.empty():
            idle.get().shutdown()


def _begin(*shared: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches us through the parent's flag
    _shared[:] = shared
    collect_seldom()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(job: Job, index: int) -> Any:
    (stopping, shares), stop = _shared, threading.Event()

    def advance(share: float) -> None:
        shares[index] = share
        if stopping.value:
            stop.set()

    return job(stop, advance)
