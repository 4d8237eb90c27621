"""How the inner loops are compiled.

Every numpy function inside a kernel is compiled with it, while a participant waits. So kernels are
plain loops that allocate nothing, and their callers pass in the arrays to fill.
"""

from functools import partial

from numba import njit

kernel = partial(
    njit, cache=True, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True
)
