"""Loading liblsl, and keeping its discovery on this machine when asked to."""

import os
import re
import time
from pathlib import Path
from typing import Any

from stream_realign._errors import UserError

_LOCAL = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -3
"""
_USUAL_PLACES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_STEPS, _LONGEST_STEP = 3, 0.05  # of the system's clock: how many are watched, and in seconds


def lsl() -> Any:
    """Return the pylsl module."""
    try:
        import pylsl
    except RuntimeError:
        raise UserError(
            "pylsl has no liblsl for this system. Install liblsl (for example from conda-forge), "
            "and set PYLSL_LIB to its path if it is still not found."
        ) from None
    return pylsl


def local_config(session: str) -> str:
    """Return the text of an lsl_api.cfg that keeps discovery on this machine."""
    return _LOCAL.format(session=session)


def stay_local(session: str | None = None) -> None:
    """Keep discovery on this machine. Call it before anything else touches LSL.

    The session is that of the file which liblsl would read, so that its streams stay visible.
    """
    lsl().set_config_content(local_config(session or _configured_session()))


def _configured_session() -> str:
    for place in (os.environ.get("LSLAPICFG", ""), *_USUAL_PLACES):
        try:
            text = Path(place).expanduser().read_text(errors="replace")
        except (OSError, RuntimeError):  # no such file, or no home folder
            continue
        named = re.search(r"^[ \t]*SessionID[ \t]*=[ \t]*(\S.*)", text, re.MULTILINE)
        return named[1].strip() if named else "default"
    return "default"


def unix_offset() -> float:
    """Return the local LSL time less Unix time.

    On Windows the system's clock moves in steps of 15.6 ms, and is right only just after a step.
    """
    now, steps = lsl().local_clock, 0
    last, started = time.time(), now()
    least = started - last
    while steps < _STEPS and now() - started < _STEPS * _LONGEST_STEP:
        if (unix := time.time()) != last:
            least, last, steps = min(least, now() - unix), unix, steps + 1
    return float(least)
