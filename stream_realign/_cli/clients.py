"""The commands that talk to a running service: `listen`, `control` and `monitor`; and `keys`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from stream_realign._cli import options
from stream_realign._errors import UserError
from stream_realign.config import Publish


class _Verb(enum.StrEnum):
    STATUS = "status"
    FREEZE = "freeze"
    UNFREEZE = "unfreeze"
    PAUSE = "pause"
    UNPAUSE = "unpause"
    RESET = "reset"
    CONFIGURE = "configure"
    SAVE = "save"
    FETCH = "fetch"


def _addresses(config: Path | None) -> Publish:
    if config is None:
        return Publish()
    from stream_realign._adapters.files.config_file import load_config

    return load_config(config).publish


def listen(
    address: options.Address = None,
    config: options.MaybeConfig = None,
    topic: Annotated[
        list[str] | None, typer.Option(help="Only this topic; may be repeated.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each header as JSON.")] = False,
    history: Annotated[bool, typer.Option("--history", help="Start with what was missed.")] = False,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after so many messages.")] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Print the service's messages, a line each."""
    stop = options.stop_on_signals()
    from stream_realign._adapters.zeromq.subscriber import Subscriber
    from stream_realign._adapters.zeromq.wire import encode
    from stream_realign._cli.terminal import say, warn
    from stream_realign._views import text

    address, printed = address or _addresses(config).address, 0
    with Subscriber(address, topic, history=history, key=key, server_key=server_key) as subscriber:
        while printed != count:
            if message := subscriber.receive(0 if stop.is_set() else 0.2):
                _print_json(encode(message)[1]) if as_json else say(text.line(message))
                printed += 1
            elif stop.is_set():
                break
        warn([f"{subscriber.lost} messages were lost"] if subscriber.lost else [])


def _print_json(encoded: bytes) -> None:
    import json

    print(json.dumps(json.loads(encoded)), flush=True)  # all ASCII, whatever the terminal


def control(
    verb: Annotated[_Verb, typer.Argument(help="What to do.")],
    file: Annotated[Path | None, typer.Argument(help="For configure: the new config.")] = None,
    condition: Annotated[str | None, typer.Option(help="For reset: only this condition.")] = None,
    topic: Annotated[str, typer.Option(help="For fetch: which messages.")] = "trial",
    since: Annotated[int, typer.Option(min=0, help="For fetch: those after this seq.")] = 0,
    address: options.Address = None,
    config: options.MaybeConfig = None,
    timeout: Annotated[
        float, typer.Option(help="Seconds to wait.", callback=options.positive)
    ] = 5.0,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Command the service: ask how it is, steer its learning, or change its settings."""
    from stream_realign._adapters.zeromq.controller import Controller
    from stream_realign._adapters.zeromq.wire import encode
    from stream_realign._cli.terminal import say

    if (verb is _Verb.CONFIGURE) != bool(file):
        raise UserError(
            "`control configure` needs the new config's file, and no other verb takes one."
        )
    address = address or _addresses(config or file).control
    service = Controller(address, timeout=timeout, key=key, server_key=server_key)
    match verb:
        case _Verb.STATUS | _Verb.FETCH:
            for message in (
                service.fetch(topic, since) if verb is _Verb.FETCH else [service.status()]
            ):
                _print_json(encode(message)[1])
        case _Verb.SAVE:
            say(f"Saved {service.save()}")
        case _Verb.RESET:
            service.reset(condition)
            say("Calibrating anew.")
        case _Verb.FREEZE:
            service.freeze()
            say("Learning is frozen.")
        case _Verb.UNFREEZE:
            service.unfreeze()
            say("Learning goes on.")
        case _Verb.PAUSE:
            service.pause()
            say("Paused: trials are scored, but neither learned nor counted.")
        case _Verb.UNPAUSE:
            service.unpause()
            say("Trials count again.")
        case _Verb.CONFIGURE if file:
            service.configure(file)
            say("The settings are accepted. They take over once they have caught up.")


def show_page(url: str, browser: bool = True) -> None:
    """Say where the monitor is, and open it without waiting for the browser."""
    import threading
    import webbrowser

    from stream_realign._cli.terminal import say

    say(f"Monitor: {url}")
    if browser:
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def monitor(
    address: options.Address = None,
    config: options.MaybeConfig = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port; 0 for any.")] = 5580,
    browser: Annotated[bool, typer.Option(help="Open the page.")] = True,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Serve a live page on 127.0.0.1 from which the session is run."""
    stop = options.stop_on_signals()
    from stream_realign._adapters.zeromq.subscriber import Subscriber
    from stream_realign._views.feed import TOPICS
    from stream_realign._views.monitor_server import serve

    address = address or _addresses(config).address
    with Subscriber(address, TOPICS, history=True, key=key, server_key=server_key) as subscriber:
        serve(subscriber, port, stop, lambda url: show_page(url, browser))


def keys(
    folder: Annotated[Path, typer.Argument(help="Where to put them.")],
    client: Annotated[
        list[str] | None, typer.Option(help="A client's name; may be repeated.")
    ] = None,
) -> None:
    """Make CURVE keys for the service and its clients."""
    import json

    from stream_realign._adapters.zeromq.security import make_keys
    from stream_realign._cli.terminal import say

    names = client or ["client"]
    folder = folder.resolve()
    make_keys(folder, names if (folder / "service.key_secret").exists() else ["service", *names])
    curve = {
        "key": str(folder / "service.key_secret"),
        "clients": [str(folder / f"{n}.key") for n in names],
    }
    say("Add this to the config's `publish` section:")
    say(f"  curve: {json.dumps(curve)}")
    say("Give each client its own .key_secret file (--key) and service.key (--server-key).")
