"""Serving the monitor on 127.0.0.1, so that no other web page can use it."""

import asyncio
import logging
import threading
from collections.abc import Callable
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, ioloop, netutil, web

from stream_realign._adapters.zeromq.subscriber import Subscriber
from stream_realign._errors import UserError
from stream_realign._views.feed import Feed
from stream_realign._views.monitor import REDRAW, MonitorPage

_THIS_COMPUTER = "127.0.0.1", "localhost", "[::1]"


class _NotInFrames(web.OutputTransform):
    """Another page could otherwise show ours unseen, and have the user click on it."""

    def transform_first_chunk(self, status_code: int, headers: Any, chunk: bytes, _: bool) -> Any:
        headers["Content-Security-Policy"] = "frame-ancestors 'none'"
        return status_code, headers, chunk


class _OwnPagesOnly(BokehTornado):
    """A request must come from the page's own address. Through an SSH tunnel that has any port."""

    def find_handler(self, request: Any, **options: Any) -> Any:
        origin = request.headers.get("Origin")
        if request.host_name in _THIS_COMPUTER and origin in (None, f"http://{request.host}"):
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})


def serve(
    subscriber: Subscriber, port: int, stop: threading.Event, ready: Callable[[str], None]
) -> None:
    """Serve the page until `stop` is set. `ready` is given its address; port 0 takes a free one."""

    async def main() -> None:
        try:
            sockets = netutil.bind_sockets(port, "127.0.0.1")
        except OSError as error:
            raise UserError(
                f"Cannot serve on port {port}: {error.strerror}. Choose another with --port."
            ) from None
        feed = Feed(subscriber)
        pages = Application(FunctionHandler(lambda document: MonitorPage(feed).open_in(document)))
        application = _OwnPagesOnly({"/": pages}, extra_websocket_origins=["*"])
        application.add_transform(_NotInFrames)
        http = httpserver.HTTPServer(application)
        http.add_sockets(sockets)
        server = BaseServer(ioloop.IOLoop.current(), application, http)
        server.start()
        ready(f"http://127.0.0.1:{sockets[0].getsockname()[1]}/")
        try:
            while not stop.is_set():
                feed.drain()
                await asyncio.sleep(0.05)
            feed.drain()
            if server.get_sessions("/"):  # an open page is left showing how the session ended
                await asyncio.sleep(2 * REDRAW)
        finally:
            feed.close()
            server.stop()

    for name in ("bokeh", "tornado"):
        logging.getLogger(name).setLevel(logging.ERROR)
    asyncio.run(main())
