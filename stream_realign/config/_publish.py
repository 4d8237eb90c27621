"""The `publish` section."""

from typing import Annotated

from msgspec import Meta

from stream_realign.config._base import _Section


class Curve(_Section, frozen=True, kw_only=True):
    """The keys that encrypt both sockets.

    Parameters
    ----------
    key : str
        The path of the service's secret key.
    clients : list of str
        The paths of the public keys of the clients that it admits.
    """

    key: str
    clients: Annotated[list[str], Meta(min_length=1)]


class Publish(_Section, frozen=True, kw_only=True):
    """Where results go.

    Parameters
    ----------
    address, control : str, optional
        The two sockets; by default ports 5570 and 5571 of this machine alone.
    curve : Curve, optional
        Encrypt, and admit only known clients.
    unprotected : bool, default False
        Allow an address that other machines can reach without `curve`.
    lsl : str, optional
        The name of an LSL stream of latencies to offer as well. Other events get streams whose
        names begin with it.
    """

    address: str = "tcp://127.0.0.1:5570"
    control: str = "tcp://127.0.0.1:5571"
    curve: Curve | None = None
    unprotected: bool = False
    lsl: str | None = None
