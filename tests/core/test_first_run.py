"""Compiling on the first run."""

import subprocess
import sys

from numba import njit

from stream_realign._compile_progress import CompileProgress

NOWHERE_TO_WRITE = """
import tempfile

def refuse(*_, **__):
    raise PermissionError

tempfile.TemporaryFile = refuse
from stream_realign._signal import lags
print("imported")
"""


def test_progress_is_told_while_a_kernel_of_ours_compiles():
    def kernel():
        return 1

    kernel.__module__, told = "stream_realign.kernel", []
    with CompileProgress(told.append) as progress:
        compiled = njit(kernel)
        assert compiled() + compiled() == 2
        assert told == [progress.note]
    assert "on the first run only: routine 1" in told[0]
    assert not progress.note


def test_kernels_are_imported_with_no_folder_for_their_cache():
    printed = subprocess.check_output([sys.executable, "-c", NOWHERE_TO_WRITE])
    assert printed.strip() == b"imported"
