"""Who may connect: loopback by default, and others only by CURVE key or by consent."""

import errno
import ipaddress
import os
import re
import socket as system_socket
import threading
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from stream_realign._errors import UserError
from stream_realign.config import Publish

_TCP = re.compile(r"tcp://(.+):(\d{1,5}|\*)")
# Without a domain, libzmq falls back to its oldest protocol, in which the body of a web page's
# HTTP request passes for a command.
_ZAP_DOMAIN = "stream-realign"
# A client only listens, so without probes it would never learn that an outage has ended its link.
_KEEPALIVE = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 2,
    zmq.TCP_KEEPALIVE_INTVL: 1,
    zmq.TCP_KEEPALIVE_CNT: 10,
}


def is_local(address: str) -> bool:
    """Return whether only this machine can reach an address."""
    if address.startswith("ipc://"):
        return True
    parts = _TCP.fullmatch(address)
    if not parts or (parts[2] != "*" and int(parts[2]) > 65535):
        raise UserError(f"{address!r} is not an address like tcp://127.0.0.1:5570.")
    try:
        return ipaddress.ip_address(parts[1].strip("[]")).is_loopback
    except ValueError:
        return parts[1] == "localhost"


def _require_free(path: Path, place: str) -> None:
    """ZeroMQ deletes whatever is at an ipc path. Allow that only for a socket that is left over."""
    if not os.path.lexists(path):
        return
    if not path.is_socket():
        raise UserError(f"{place} names {path}, which exists and is no socket. Choose a new path.")
    with system_socket.socket(system_socket.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(str(path)) != errno.ECONNREFUSED:
            raise UserError(
                f"Cannot listen on ipc://{path}: it is in use. "
                f"Stop the program that uses it, or change {place}."
            )


def _read_key(path: str | Path, secret: bool) -> tuple[bytes, bytes | None]:
    try:
        public, private = zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise UserError(
            f"Cannot read the key {path}: {error}. `stream-realign keys` makes keys."
        ) from None
    if len(public) != 40 or (secret and len(private or b"") != 40):
        raise UserError(f"{path} holds no {'secret (.key_secret)' if secret else 'public'} key.")
    return public, private


def make_keys(folder: Path, names: list[str]) -> list[Path]:
    """Write `NAME.key` and `NAME.key_secret` for each name, and never replace a key."""
    for name in names:
        if not re.fullmatch(r"\w[\w-]*", name) or names.count(name) > 1:
            raise UserError(
                f"Give each key its own name of letters, digits, - and _, not {name!r}."
            )
        if any(folder.glob(f"{name}.key*")):
            raise UserError(f"{folder} already has a key {name!r}. Choose another name or folder.")
    mask = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return [Path(p) for name in names for p in zmq.auth.create_certificates(folder, name)]
    finally:
        os.umask(mask)


class SocketFactory:
    """Binds a service's sockets under the config's rules, in a context of their own."""

    def __init__(self, settings: Publish) -> None:
        self._settings = settings
        self._keys, self._admitting, self._closed = None, None, threading.Event()
        if curve := settings.curve:
            self._keys = _read_key(curve.key, secret=True)
            self._clients = {_read_key(client, secret=False)[0] for client in curve.clients}
        self._context = zmq.Context()
        if curve:
            requests = self._context.socket(zmq.REP)
            requests.bind("inproc://zeromq.zap.01")
            self._admitting = threading.Thread(target=self._admit, args=(requests,), daemon=True)
            self._admitting.start()

    def _admit(self, requests: zmq.Socket) -> None:
        """Tell libzmq whether each client's key is on the list, as ZeroMQ's RFC 27 has it.

        pyzmq's own authenticator needs an event loop that Windows does not start by default.
        """
        with requests:
            while not self._closed.is_set():
                if requests.poll(100):
                    version, number, _, _, _, mechanism, *keys = requests.recv_multipart()
                    listed = mechanism == b"CURVE" and z85.encode(keys[0]) in self._clients
                    code = b"200" if listed else b"400"
                    requests.send_multipart([version, number, code, b"", b"", b""])

    def bind(
        self, kind: int, address: str, place: str, options: dict[zmq.SocketOption, int]
    ) -> zmq.Socket:
        if not is_local(address) and not self._keys and not self._settings.unprotected:
            raise UserError(
                f"{place} is {address}, which other machines can reach. Protect it with "
                "`publish.curve` (`stream-realign keys` makes the keys), or set "
                "`publish.unprotected: true` to let anyone read the results and control the "
                "session."
            )
        if address.startswith("ipc://"):
            _require_free(Path(address.removeprefix("ipc://")), place)
        socket = self._context.socket(kind)
        socket.zap_domain = _ZAP_DOMAIN.encode()
        for option, value in ({zmq.LINGER: 1000, zmq.IPV6: "[" in address} | options).items():
            socket.set(option, value)
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey = self._keys[0], self._keys[1] or b""
            socket.curve_server = True
        try:
            socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            socket.close(0)
            raise UserError(
                f"Cannot listen on {address}: {os.strerror(error.errno or 0)}. "
                f"Stop the program that uses it, or change {place}."
            ) from None
        return socket

    def close(self) -> None:
        self._closed.set()
        if self._admitting:
            self._admitting.join()
        self._context.destroy()


@dataclass(frozen=True)
class Credentials:
    """A client's secret key file and the service's public one; both None without CURVE."""

    key: str | Path | None = None
    server_key: str | Path | None = None

    def connect(self, kind: int, address: str, options: dict[zmq.SocketOption, int]) -> zmq.Socket:
        is_local(address)
        if (self.key is None) != (self.server_key is None):
            raise UserError(
                "CURVE needs both the client's secret key and the service's public key."
            )
        keys = None
        if self.key and self.server_key:
            keys = (*_read_key(self.key, True), _read_key(self.server_key, False)[0])
        socket: zmq.Socket = zmq.Context.instance().socket(kind)
        usual = _KEEPALIVE | {zmq.LINGER: 0, zmq.IPV6: "[" in address}
        for option, value in (usual | options).items():
            socket.set(option, value)
        if keys:
            socket.curve_publickey, socket.curve_secretkey = keys[0], keys[1] or b""
            socket.curve_serverkey = keys[2]
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            socket.close()
            raise UserError(
                f"Cannot connect to {address}: {error}. Name the service's host and port."
            ) from None
        return socket
