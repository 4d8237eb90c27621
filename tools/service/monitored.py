"""The monitor, open in a headless Chromium: what it costs the service, and its own memory."""

import shutil
import socket
import threading
import time
from dataclasses import replace

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

from stream_realign import Subscriber
from stream_realign._service.replay import Replay
from tools import harness
from tools.harness import table
from tools.service.bench import Amplifier, Bench, bench_config
from tools.service.streaming import delays, stream

_TRIALS = 5000
_OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


def _open_monitor(bench: Bench) -> psutil.Process:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = "--config", bench.config, "--port", port, "--no-browser"
    process = psutil.Process(bench.start("stream_realign", "monitor", *options).pid)
    while all(each.status != "LISTEN" for each in process.net_connections()):
        time.sleep(0.1)
    playwright = bench.enter_context(sync_playwright())
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[_OFFLINE])
    bench.callback(browser.close)
    browser.new_page(viewport={"width": 1366, "height": 768}).goto(f"http://127.0.0.1:{port}/")
    return process


def cost(_: int) -> None:
    amplifier = Amplifier(64, 1000, 0.5)
    config = bench_config(True, False)
    found: dict[bool, list[float]] = {False: [], True: []}
    for is_open in (False, True, True, False):
        run = stream(amplifier, config, 36, settle=1.5, before=_open_monitor if is_open else None)
        found[is_open] += delays(amplifier, config, run, "trial")
    rows = [
        ["open" if is_open else "none", len(each), *1000 * np.percentile(each, (50, 99))]
        for is_open, each in found.items()
    ]
    table(
        "The delay of `trial` at 64 x 1000 Hz, in ms",
        ["monitor", "messages", "median", "p99"],
        rows,
    )


def memory(_: int) -> None:
    amplifier = Amplifier(16, 500, 1.0)
    count = round((_TRIALS + 4) * amplifier.rate)
    recording = replace(
        amplifier.described,
        samples=amplifier.chunk(0, count),
        stamps=np.arange(count) / amplifier.rate,
        markers=[(when, "stimulus") for when in amplifier.markers(0, count)[:_TRIALS]],
    )
    never = threading.Event()
    megabytes = []
    with Bench(bench_config(True, False)) as bench, Subscriber(bench.address, ["trial"]) as trials:
        monitor = _open_monitor(bench)
        bench.serve()
        replay = Replay(recording, speed=60)
        replay.wait_for_consumers(never)
        threading.Thread(target=replay.play, args=(60, False, never, lambda _: None)).start()
        while len(megabytes) < 10:
            if next(iter(trials)).trial % (_TRIALS // 10) == 0:
                megabytes.append(monitor.memory_info().rss / 1e6)
    header = [str(_TRIALS // 10 * (tenth + 1)) for tenth in range(10)]
    table("The monitor's memory in MB, after so many trials", header, [megabytes], 0)


def main() -> None:
    parts = {part.__name__: part for part in (cost, memory)}
    options = harness.arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options.seed)


if __name__ == "__main__":
    main()
