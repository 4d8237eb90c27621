"""A fault that the engine outlives must still fail the test in which it happens."""

import os
import subprocess
import sys
from pathlib import Path

FAULT = "from stream_realign._errors import Faults; Faults().report(OSError('of a child'), 'here')"


def test_a_fault_in_another_process_reaches_the_tests(faults):
    faults.append("of a child")
    done = subprocess.run([sys.executable, "-c", FAULT], capture_output=True, text=True, check=True)
    assert "of a child" in done.stderr
    assert "of a child" in Path(os.environ["STREAM_REALIGN_TEST_FAULTS"]).read_text("utf-8")
