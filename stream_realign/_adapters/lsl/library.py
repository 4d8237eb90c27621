"""Loading liblsl, and keeping its discovery on this machine when asked to."""

import os
import re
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

    The session is that of the file which LSLAPICFG names, so that its streams stay visible.
    """
    configured = Path(os.environ.get("LSLAPICFG", ""))
    text = configured.read_text(errors="replace") if configured.is_file() else ""
    named = re.search(r"^SessionID\s*=\s*(\S+)", text, re.MULTILINE)
    lsl().set_config_content(local_config(session or (named[1] if named else "default")))
