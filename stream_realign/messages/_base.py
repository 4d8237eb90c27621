"""What every message carries."""

from typing import ClassVar

import msgspec

SCHEMA = 1


class _Frozen(msgspec.Struct, frozen=True, kw_only=True):
    pass


class Message(_Frozen, frozen=True, kw_only=True):
    """What every message carries.

    Attributes
    ----------
    schema : int
        The version of the wire format.
    run : str
        New with each start of the service.
    seq : int
        Counts from 1 for each topic within a `run`.
    """

    topic: ClassVar[str]
    schema: int = SCHEMA
    run: str = ""
    seq: int = 0
