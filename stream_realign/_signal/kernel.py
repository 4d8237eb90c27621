"""How the inner loops are compiled.

Every numpy function inside a kernel is compiled with it, while a participant waits. So kernels are
plain loops that allocate nothing, and their callers pass in the arrays to fill.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache

from stream_realign._arrays import Array


class _Cache(FunctionCache):
    """Compiled code on disk. numba's own gives up if that is damaged, or the disk is full."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # whatever unpickling runs into
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # it reads the index too
            super().save_overload(sig, data)


def compiled(**options: Any) -> Callable[[Any], Any]:
    """Return a decorator that compiles at the first call, and keeps the result if it can."""

    def decorate(function: Any) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # no folder can be written to
            dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


kernel = partial(compiled, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)


def dense(array: Array, dtype: type = np.float32) -> Array:
    """Return an array as a kernel takes it. Another layout would be compiled mid-session."""
    return np.array(array, dtype, order="C", copy=None if array.flags.writeable else True)
