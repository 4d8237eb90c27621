"""The `publish` section."""

from typing import Annotated

from msgspec import Meta

from stream_realign.config._base import _Section


class Curve(_Section, frozen=True, kw_only=True):
    """The service's secret key file, and the public key files of the clients it admits."""

    key: str
    clients: Annotated[list[str], Meta(min_length=1)]


class Publish(_Section, frozen=True, kw_only=True):
    """Where results go. `lsl` names an LSL stream of latencies to offer as well."""

    address: str = "tcp://127.0.0.1:5570"
    control: str = "tcp://127.0.0.1:5571"
    curve: Curve | None = None
    unprotected: bool = False
    lsl: str | None = None
