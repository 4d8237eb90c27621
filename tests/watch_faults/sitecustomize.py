"""Copies the package's faults to a file. Python runs this in every process that a test starts."""

import logging
import os

_copy = logging.FileHandler(os.environ["STREAM_REALIGN_TEST_FAULTS"], encoding="utf-8", delay=True)
_copy.setLevel(logging.ERROR)
_copy.setFormatter(logging.Formatter("\0%(message)s"))
logging.getLogger("stream_realign").addHandler(_copy)
logging.getLogger("stream_realign").addHandler(logging.lastResort)  # the terminal's, as ever
