"""Compiling on the first run."""

import os
import subprocess
import sys
from pathlib import Path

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


def test_a_damaged_cache_is_compiled_anew(tmp_path):
    script = "import numpy; from stream_realign._signal.resampling import resample; "
    script += "print(resample(numpy.full((1, 1), 2.0), 0, 1, 1))"
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for damaged in ("*.nbi", "*.nbc", "nothing"):
        assert (
            subprocess.check_output([sys.executable, "-c", script], env=settings).strip()
            == b"[[2.]]"
        )
        assert all(path.stat().st_size for path in tmp_path.rglob("*.nb?"))
        for path in tmp_path.rglob(damaged):
            path.write_bytes(b"")


LATE_COMPILING = """
import gc, numba
from stream_realign._core.playback import play
from stream_realign._core.settings import parse_config
from stream_realign._service.warm_up import compile_kernels
from stream_realign._simulation import ecog, speller
from tests.sessions import changed
from tools.harness import engine_for

def compiled():
    kernels = [k for k in gc.get_objects() if isinstance(k, numba.core.dispatcher.Dispatcher)]
    return {(k.__name__, s) for k in kernels for s in k.signatures if k.__module__[0] == "s"}

align = {"components": {"p3": {"window": [0, 0.4], "max_shift": 0.1}}}
both = [changed(ecog.ecog(n, 1, 14, rate=500, window=0.5), {"align": align}) for n in (1, 70)]
for session in speller.speller(70, 70, snr=4, labelled=1), *both:
    compile_kernels(parse_config(session.config))
    before = compiled()
    list(play(engine_for(session.recording, session.config), session.recording))
    assert before and before == compiled(), compiled() - before
"""


def test_no_kernel_is_left_to_compile_during_a_session():
    subprocess.run(
        [sys.executable, "-c", LATE_COMPILING], check=True, cwd=Path(__file__).parents[2]
    )
