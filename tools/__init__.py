"""Benchmarks and paper reproductions. Run each from the checkout as `python -m tools.NAME`.

Importing this package holds BLAS to one thread, so that timings compare like with like.
"""

import os
from pathlib import Path

import pooch

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"

DATA = Path(os.environ.get("STREAM_REALIGN_DATA") or pooch.os_cache("stream-realign"))
