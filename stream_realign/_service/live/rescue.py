"""Saving a session at its end, when its own disk takes no more."""

import itertools
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from stream_realign._service.live.recorder import Recorder

_SPARE = 50_000_000  # bytes, for the logs and the report
_RETRY = 2.0  # seconds


def rescue(recorder: Recorder, give_up: threading.Event, tell: Callable[[str], None]) -> None:
    """Complete a copy of the folder in the working or the home folder, or else wait for room."""
    first = recorder.path
    for parent in (Path.cwd(), Path.home()):
        if recorder.unwritten is not None and _copy_into(parent, recorder):
            recorder.complete()
            tell(f"{first} could not be completed, so the whole session is in {recorder.path}")
    if recorder.unwritten is not None:
        tell(f"{recorder.problem}. The service waits for that; Ctrl-C gives up what is not saved")
    while recorder.unwritten is not None and not give_up.wait(_RETRY):
        recorder.complete()


def _copy_into(parent: Path, recorder: Recorder) -> bool:
    folder = recorder.path.resolve()
    places = (parent / f"{folder.name}-rescued-{number}" for number in itertools.count(1))
    place = next(each for each in places if not each.exists())
    with suppress(OSError):
        size = sum(path.stat().st_size for path in folder.rglob("*"))
        needed = size + (recorder.unwritten or 0) + _SPARE
        if folder not in place.resolve().parents and shutil.disk_usage(parent).free > needed:
            recorder.copy_to(place)
            return True
    shutil.rmtree(place, ignore_errors=True)
    return False
