"""The messages that the engine emits and subscribers receive. All times are seconds.

`run` and `seq` are filled in when a message is published or written; the engine leaves them blank.
"""

from stream_realign.messages._base import SCHEMA, Message
from stream_realign.messages._detection import Detection, Score
from stream_realign.messages._onsets import Network, NetworkChannel, Onset
from stream_realign.messages._status import Status
from stream_realign.messages._summaries import Contrast, Quality, Template
from stream_realign.messages._trials import ComponentEstimate, Early, Ongoing, Trial

__all__ = [
    "SCHEMA",
    "ComponentEstimate",
    "Contrast",
    "Detection",
    "Early",
    "Message",
    "Network",
    "NetworkChannel",
    "Ongoing",
    "Onset",
    "Quality",
    "Score",
    "Status",
    "Template",
    "Trial",
]
