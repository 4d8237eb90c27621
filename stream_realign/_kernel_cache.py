"""Letting the numba kernels be imported where no folder can hold their compiled code."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any


def allow_no_cache() -> None:
    """Have kernels compiled anew if they cannot be cached. Call it before any is defined.

    numba refuses `cache=True` outright then. It is loaded here only in that case.
    """
    if any(map(_is_writable, _cache_folders())):
        return
    from numba.core.dispatcher import Dispatcher

    enable = Dispatcher.enable_caching

    def enable_if_possible(kernel: Any) -> None:
        try:
            enable(kernel)
        except RuntimeError:
            if not kernel.py_func.__module__.startswith(f"{__package__}."):
                raise

    Dispatcher.enable_caching = enable_if_possible


def _cache_folders() -> list[Path]:
    """Return the places that numba tries. Its per-user folder is known here only for Linux."""
    folders = [Path(__file__).with_name("_signal") / "__pycache__"]
    if given := os.environ.get("NUMBA_CACHE_DIR"):
        folders.insert(0, Path(given))
    if sys.platform == "linux":
        with suppress(RuntimeError):  # there is no home folder
            folders.append(
                Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "numba")
            )
    return folders


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
