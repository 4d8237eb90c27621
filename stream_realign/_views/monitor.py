"""The live page: a Bokeh server on 127.0.0.1, fed by an ordinary subscriber."""

import asyncio
import logging
import math
import socket
import threading
import time
from collections.abc import Callable

from bokeh.document import Document
from bokeh.models import CustomJS, Div
from bokeh.server.server import Server

from stream_realign._adapters.zeromq.subscriber import Subscriber
from stream_realign._errors import UserError
from stream_realign._views.dashboard import Dashboard
from stream_realign._views.session_view import SessionView

TOPICS = ("status", "trial", "template", "quality", "network", "contrast")
_REDRAW = 700  # milliseconds
_PATIENCE = 30.0  # seconds to wait for the browser to draw an update
_SILENCE = 5.0  # seconds without a message, after which the page says so


class _Receipt:
    """The browser's word that it has drawn the last update.

    Without waiting for it, a slow browser falls ever further behind, and shows old results as new.
    """

    def __init__(self) -> None:
        self.model, self._asked = Div(visible=False, tags=[0], name="0"), -math.inf
        answer = "requestAnimationFrame(() => setTimeout(() => cb_obj.name = `${cb_obj.tags[0]}`))"
        self.model.js_on_change("tags", CustomJS(code=answer))
        self._heard = False  # a page that is still loading misses the question

    def ask(self) -> None:
        self.model.tags, self._asked = [self.model.tags[0] + 1], time.monotonic()

    def awaited(self) -> bool:
        answered = self.model.name == str(self.model.tags[0])
        self._heard |= self.model.name != "0"
        patience = _PATIENCE if self._heard else _PATIENCE / 10
        return not answered and time.monotonic() - self._asked < patience


class _Feed:
    """Gathers the session. A new run that starts its trials from 1 is a new session."""

    def __init__(self) -> None:
        self.view, self._run, self._heard = SessionView(), "", time.monotonic()
        self.sessions = 0

    def drain(self, subscriber: Subscriber) -> None:
        while message := subscriber.receive(0):
            if message.run != self._run and getattr(message, "trial", None) == 1 and self._run:
                self.view, self.sessions = (
                    SessionView(self.view.status),
                    self.sessions + 1,
                )
            self._run = message.run if message.topic == "trial" else self._run
            self._heard = time.monotonic()
            self.view.take(message)

    def alarm(self) -> str:
        silent, status = time.monotonic() - self._heard, self.view.status
        lost = status and status.state != "stopped" and silent > _SILENCE
        return f"Nothing has been heard from the service for {silent:.0f} s." if lost else ""

    def open_page(self, document: Document) -> None:
        pages: dict[int, Dashboard] = {}
        receipt = _Receipt()
        document.add_root(receipt.model)

        def redraw() -> None:
            ended = self.view.status and self.view.status.state == "stopped"
            if receipt.awaited() and not ended:
                return
            if self.sessions not in pages:
                for old in pages.values():
                    document.remove_root(old.layout)
                pages.clear()
                pages[self.sessions] = Dashboard("stream-realign monitor")
                document.add_root(pages[self.sessions].layout)
            pages[self.sessions].update(self.view, self.alarm())
            receipt.ask()

        document.title = "stream-realign monitor"
        redraw()
        document.add_periodic_callback(redraw, _REDRAW)


def serve(
    subscriber: Subscriber, port: int, stop: threading.Event, ready: Callable[[str], None]
) -> None:
    """Serve the page until `stop` is set. `ready` is given its address; port 0 takes a free one."""

    async def main() -> None:
        feed = _Feed()
        try:
            with socket.create_server(("127.0.0.1", port)) as probe:
                chosen = probe.getsockname()[1]
            origins = [f"127.0.0.1:{chosen}", f"localhost:{chosen}"]
            server = Server(
                {"/": feed.open_page},
                address="127.0.0.1",
                port=chosen,
                allow_websocket_origin=origins,
            )
        except OSError as error:
            raise UserError(
                f"Cannot serve on port {port}: {error.strerror}. Choose another with --port."
            ) from None
        server.start()
        ready(f"http://127.0.0.1:{server.port}/")
        try:
            while not stop.is_set():
                feed.drain(subscriber)
                await asyncio.sleep(0.05)
            feed.drain(subscriber)
            if server.get_sessions("/"):  # an open page is left showing how the session ended
                await asyncio.sleep(2 * _REDRAW / 1000)
        finally:
            server.stop()

    for name in ("bokeh", "tornado"):
        logging.getLogger(name).setLevel(logging.ERROR)
    asyncio.run(main())
