import json
import socket as system_socket
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from stream_realign import Controller, Subscriber, UserError
from stream_realign._adapters.zeromq.control import ControlSocket
from stream_realign._adapters.zeromq.publisher import Publisher
from stream_realign._adapters.zeromq.security import SocketFactory, make_keys
from stream_realign._adapters.zeromq.wire import decode, encode
from stream_realign.config import Curve, Publish
from stream_realign.messages import (
    ComponentEstimate,
    Contrast,
    Early,
    Onset,
    Quality,
    Score,
    Status,
    Template,
    Trial,
)

ANY = "tcp://127.0.0.1:*"
numbers = st.floats(allow_nan=False, allow_infinity=False)


@given(
    st.builds(
        Trial,
        trial=st.integers(1, 2**40),
        condition=st.text(),
        marker=st.text(),
        time=numbers,
        status=st.just("ok"),
        onsets=st.dictionaries(st.text(), numbers),
        components=st.dictionaries(
            st.text(),
            st.builds(
                ComponentEstimate, latency=st.none() | numbers, interval=st.tuples(numbers, numbers)
            ),
        ),
    )
)
def test_a_trial_survives_the_wire(trial):
    frames = encode(trial)
    assert (frames[0], json.loads(frames[1])["topic"], decode(frames)) == (b"trial", "trial", trial)


@given(arrays(st.sampled_from(["<f4", ">f4", "<f8"]), array_shapes(min_side=0)))
def test_arrays_survive_the_wire_little_endian(values):
    frames = encode(
        Template(condition="a", version=1, trials=1, channels=[], arrays={"x": values.T})
    )
    assert json.loads(frames[1])["arrays"][0]["dtype"].startswith("<")
    np.testing.assert_array_equal(decode(frames).arrays["x"], values.T)


def test_nan_goes_as_null():
    assert (
        json.loads(encode(Quality(condition="a", trials=1, method="qda", dtav=float("nan")))[1])[
            "dtav"
        ]
        is None
    )


@given(st.integers(0, 400), st.binary(max_size=6), st.integers(0, 6))
def test_damaged_frames_decode_or_are_refused(place, junk, length):
    frames = encode(
        Template(condition="a", version=1, trials=1, channels=["x"], arrays={"x": np.ones((2, 3))})
    )
    frames[1] = frames[1][:place] + junk + frames[1][place + length :]
    try:
        message = decode(frames)
    except UserError:
        return
    assert message is None or isinstance(message, Template)


@contextmanager
def serving(settings=None, handle=lambda request: {}):
    """A publisher and a control socket, served as the service serves them."""
    stop = threading.Event()
    with ExitStack() as stack:
        sockets = SocketFactory(settings or Publish())
        stack.callback(sockets.close)
        publisher = Publisher(sockets, ANY, "run")
        control = ControlSocket(sockets, ANY, publisher, handle)

        def serve():
            while not stop.is_set():
                publisher.greet()
                control.serve(0.01)

        publisher.publish(Status(state="running", control=control.address))
        thread = threading.Thread(target=serve)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield publisher, control.address


def onset(channel="a"):
    return Onset(channel=channel, time=0.0, z=5.0)


def test_a_late_subscriber_gets_each_conditions_latest_template_and_others_no_repeat():
    with serving() as (publisher, _), Subscriber(publisher.address) as early:
        assert early.receive(10).topic == "status"
        for version, condition in enumerate("abab"):
            publisher.publish(Template(condition=condition, version=version, trials=1, channels=[]))
        with Subscriber(publisher.address, "template") as late:
            assert [late.receive(10).version for _ in range(2)] == [2, 3]
        publisher.publish(onset())
        assert [early.receive(10).topic for _ in range(5)] == ["template"] * 4 + ["onset"]


def test_a_slow_subscriber_holds_nothing_up_and_fills_its_gap(monkeypatch):
    fetched, fetch = [], Controller.fetch
    monkeypatch.setattr(Controller, "fetch", lambda *given: fetched.append(1) or fetch(*given))
    with serving() as (publisher, control), Subscriber(publisher.address) as slow:
        assert slow.receive(10).topic == "status"
        for _ in range(14_000):
            publisher.publish(onset("x" * 1000))
        seen = []
        while len(seen) < 14_000:
            message = slow.receive(0.05)
            seen += [message.seq] if isinstance(message, Onset) else []
            message or publisher.publish(Status(state="running", control=control))
    assert (seen, slow.lost) == (list(range(1, 14_001)), 0)
    assert fetched


@pytest.mark.parametrize(("history", "first"), [(True, 1), (False, 4)])
def test_history_is_fetched_when_asked_for(history, first):
    with serving() as (publisher, control):
        for _ in range(3):
            publisher.publish(onset())
        publisher.publish(Status(state="running", control=control))
        with Subscriber(publisher.address, ["onset", "status"], history=history) as subscriber:
            messages = [subscriber.receive(10)]
            publisher.publish(onset())
            messages += [subscriber.receive(10)]
            assert next(m.seq for m in messages if isinstance(m, Onset)) == first


@pytest.mark.parametrize(
    "frames",
    [
        [b"{"],
        [b"\xff"],
        [b"[]"],
        [b"{}"],
        [b'{"verb": "frieze"}'],
        [b'{"verb": "fetch", "since": -1}'],
        [b'{"verb": "fetch", "topic": "x"}'],
        [b"[" * 60_000],
        [b" " * 70_000],
        [b"{}", b"{}"],
    ],
    ids=range(10),
)
def test_a_malformed_request_gets_an_error_and_the_socket_goes_on(frames):
    with serving() as (_, control), zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.connect(control)
        socket.send_multipart(frames)
        reply = socket.recv_json()
        assert (reply["ok"], bool(reply["error"])) == (False, True)
        socket.send_json({"verb": "freeze"})
        assert socket.recv_json()["ok"]


def test_a_fault_in_a_command_gets_an_error_and_the_socket_goes_on(faults):
    faults.append("ZeroDivisionError")
    with serving(handle=lambda request: 1 / 0) as (_, control):
        with pytest.raises(UserError, match="internal error in a command"):
            Controller(control).save()
        assert len(Controller(control).fetch("status")) == 1


def test_a_slow_command_holds_up_no_other_and_its_late_failure_is_not_lost(monkeypatch):
    slow, asked = Future(), threading.Event()

    def handle(request):
        return asked.set() or slow if request.verb == "save" else {}

    with serving(handle=handle) as (_, control), ThreadPoolExecutor(1) as pool:
        saving = pool.submit(Controller(control).save)
        assert asked.wait(60)
        Controller(control).freeze()
        assert not saving.done()
        slow.set_result({"path": "there"})
        assert saving.result() == "there"

    monkeypatch.setattr("stream_realign._adapters.zeromq.control._PATIENCE", 0.0)
    with closing(SocketFactory(Publish())) as sockets, ThreadPoolExecutor(1) as pool:
        slow = Future()
        socket = ControlSocket(sockets, ANY, Publisher(sockets, ANY, "run"), handle)
        saving = pool.submit(Controller(socket.address).save)
        while not saving.done():
            socket.serve(0.01)
        slow.set_exception(OSError("the disk is full"))
        assert "is queued" in str(saving.exception())
        assert "the disk is full" in socket.failure


def test_scores_and_early_estimates_are_fetched_again_and_each_contrast_greets_a_newcomer():
    events = [Score(marker="m", time=1.0), Early(trial=1, condition="a", time=1.0, elapsed=0.5)]
    contrasts = [
        Contrast(conditions=("a", second), component="p3", trials=(n, n))
        for n in (1, 2)
        for second in "bc"
    ]
    with serving() as (publisher, control):
        sent = [publisher.publish(message) for message in (*events, *contrasts)]
        publisher.publish(Status(state="running", control=control))
        with Subscriber(publisher.address, ["score", "early", "contrast"], history=True) as late:
            heard = [late.receive(10) for _ in range(4)]
    assert set(map(repr, heard)) == set(map(repr, [*sent[:2], *sent[-2:]]))


@pytest.mark.parametrize("address", ["tcp://*:5570", "tcp://0.0.0.0:5570", "tcp://eth0:5570"])
def test_an_open_address_is_refused_before_it_is_bound(address):
    sockets = SocketFactory(Publish())
    with pytest.raises(UserError, match=r"publish\.curve.*publish\.unprotected"):
        Publisher(sockets, address, "run")
    sockets.close()


def test_a_port_in_use_is_named():
    with serving() as (publisher, _):
        sockets = SocketFactory(Publish())
        with pytest.raises(UserError, match=f"Cannot listen on {publisher.address}"):
            Publisher(sockets, publisher.address, "run")
        sockets.close()


def test_an_http_request_is_no_command():
    """libzmq's oldest protocol reads "P" as a length, and the body as frames."""
    obeyed, command = [], b'{"verb":"reset"}'
    with serving(handle=lambda request: obeyed.append(request.verb) or {}) as (_, control):
        for padding in range(300, 303):
            body = b"\2" * padding + bytes([1, 1, len(command) + 1, 0]) + command
            head = b"POST / HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n" % len(body)
            port = int(control.rpartition(":")[2])
            with system_socket.create_connection(("127.0.0.1", port), 20) as page:
                page.sendall(head + body)
                with suppress(ConnectionResetError):
                    while page.recv(1000):  # until the service hangs up
                        pass
        Controller(control).freeze()
    assert obeyed == ["freeze"]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no ipc transport")
def test_an_ipc_path_is_taken_only_from_a_service_that_has_gone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("kept")
    with system_socket.socket(system_socket.AF_UNIX) as crashed:
        crashed.bind("left")
    with closing(SocketFactory(Publish())) as sockets:
        with pytest.raises(UserError, match="is no socket"):
            Publisher(sockets, "ipc://notes", "run")
        with closing(Publisher(sockets, "ipc://left", "run")):
            with pytest.raises(UserError, match="in use"):
                Publisher(sockets, "ipc://left", "second")
            assert (tmp_path / "left").is_socket()
    assert (tmp_path / "notes").read_text() == "kept"


def test_curve_admits_only_the_listed_clients(tmp_path):
    make_keys(tmp_path, ["service", "friend", "stranger"])
    with pytest.raises(UserError, match="already has a key"):
        make_keys(tmp_path, ["friend"])
    curve = Curve(key=str(tmp_path / "service.key_secret"), clients=[str(tmp_path / "friend.key")])
    friend, stranger = (
        {"key": tmp_path / f"{name}.key_secret", "server_key": tmp_path / "service.key"}
        for name in ("friend", "stranger")
    )
    with (
        serving(Publish(curve=curve)) as (publisher, control),
        Subscriber(publisher.address, **stranger) as refused,
        Subscriber(publisher.address, **friend) as admitted,
    ):
        assert admitted.receive(10).state == "running"
        assert len(Controller(control, **friend).fetch("status")) == 1
        for keys in (stranger, {}):
            with pytest.raises(UserError, match="No answer"):
                Controller(control, timeout=0.3, **keys).freeze()
        assert refused.receive(0) is None
