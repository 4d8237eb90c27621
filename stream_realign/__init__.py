"""Single-trial latencies and realigned templates from live brain signals.

The public API is what this module names, with `stream_realign.config` and
`stream_realign.messages`. Names are imported on first use, so that a subscriber does not load numba
or MNE.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stream_realign._adapters.files.config_file import load_config
    from stream_realign._adapters.files.to_mne import to_evoked
    from stream_realign._adapters.realignment import Realignment, realign
    from stream_realign._adapters.zeromq.controller import Controller
    from stream_realign._adapters.zeromq.subscriber import Subscriber
    from stream_realign._core.engine import Engine
    from stream_realign._errors import UserError
    from stream_realign._selection import Selection

__version__ = "0.3.0"
__all__ = [
    "Controller",
    "Engine",
    "Realignment",
    "Selection",
    "Subscriber",
    "UserError",
    "load_config",
    "realign",
    "to_evoked",
]

_HOMES = {
    "Controller": "_adapters.zeromq.controller",
    "Engine": "_core.engine",
    "Realignment": "_adapters.realignment",
    "Selection": "_selection",
    "Subscriber": "_adapters.zeromq.subscriber",
    "UserError": "_errors",
    "load_config": "_adapters.files.config_file",
    "realign": "_adapters.realignment",
    "to_evoked": "_adapters.files.to_mne",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
