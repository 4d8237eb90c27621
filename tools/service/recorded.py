"""The recorded session: what recording costs, what a kill loses, and changing the settings."""

import threading
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pyxdf

from stream_realign import Controller, Subscriber
from stream_realign._adapters.files.session_log import RECORDING, read_trials
from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.lsl.outlets import signal_outlet, text_outlet
from stream_realign._service.replay import Replay
from stream_realign.config import Stream
from tools import harness
from tools.harness import table
from tools.service.bench import Amplifier, Bench, bench_config
from tools.service.streaming import CHUNK, FLASHES, SPELLER, delays, stream

_KILLS = 20


def _record(bench: Bench, amplifier: Amplifier, seconds: float, labels: tuple[str, ...]) -> None:
    """Have the service record so long a session, as fast as it can take it."""
    count = round(seconds * amplifier.rate)
    times = amplifier.markers(0, count - round(2 * amplifier.rate))
    recording = replace(
        amplifier.described,
        samples=amplifier.chunk(0, count),
        stamps=np.arange(count) / amplifier.rate,
        markers=[(when, labels[i % len(labels)]) for i, when in enumerate(times)],
    )
    service = bench.serve()
    never = threading.Event()
    with Subscriber(bench.address, ["trial"], history=True) as trials:
        replay = Replay(recording, speed=100)
        replay.wait_for_consumers(never)
        replay.play(100, False, never, lambda _: None)
        next(trial for trial in trials if trial.trial == len(times))
    service.terminate()
    service.wait()


def cost(_: int) -> None:
    amplifier = Amplifier(64, 1000, 0.25)
    config = bench_config(True, False)
    found: dict[str, list[float]] = {"--recording": [], "--no-recording": []}
    for flag in (*found, *reversed(found)):
        run = stream(amplifier, config, 40, settle=1.5, flags=(flag,))
        found[flag] += delays(amplifier, config, run, "trial")
    rows = [
        [f"`{k}`", len(each), *1000 * np.percentile(each, (50, 99))] for k, each in found.items()
    ]
    table("The delay of `trial` at 64 x 1000 Hz, in ms", ["", "messages", "median", "p99"], rows)


def configure(_: int) -> None:
    """The new window ends as the old one does, so that a trial waits for the same samples."""
    amplifier = Amplifier(32, 500, 0.125)
    config = (
        bench_config(True, False) | SPELLER | {"classify": {"target": "target", "other": "other"}}
    )
    new = config | {"align": {"components": {"p3": {"window": [0.2, 0.7], "max_shift": 0.2}}}}

    def before(bench: Bench) -> None:
        _record(bench, amplifier, 600, FLASHES)
        threading.Timer(25, Controller(bench.control).configure, [new]).start()

    run = stream(amplifier, config, 85, FLASHES, before=before)
    statuses = run.heard["status"]
    asked = next(when for when, status in statuses if status["catching_up"] is not None)
    done = next(when for when, status in statuses if status["settings"] == 2)
    rows: list[list[object]] = [["from the command to the new settings, s", done - asked]]
    for topic in ("trial", "score"):
        heard = np.array([(when, header["time"]) for when, header in run.heard[topic]])
        told = Counter(np.round(heard[:, 1], 4).tolist())
        counts = [told[round(when, 4)] for *_, when in run.markers]
        rows.append(
            [
                f"markers with no `{topic}`, and with two",
                f"{counts.count(0)}, {sum(n > 1 for n in counts)}",
            ]
        )
        waits = 1000 * (heard[:, 0] - heard[:, 1])
        usual = waits[(heard[:, 0] > 5) & (heard[:, 0] < asked)]
        meanwhile = waits[(heard[:, 0] > asked) & (heard[:, 0] < done + 1)]
        figures = [np.median(usual), usual.max(), np.median(meanwhile), meanwhile.max()]
        title = f"marker to `{topic}`, ms: median and longest before, and meanwhile"
        rows.append([title, ", ".join(f"{each:.0f}" for each in figures)])
    table("`configure` after ten minutes of a speller, 32 x 500 Hz", ["", ""], rows, 1)


def _send(amplifier: Amplifier, stop: threading.Event) -> None:
    signal = signal_outlet(amplifier.described, Stream())
    markers = text_outlet(f"{amplifier.described.name}-markers", "Markers")
    size = round(CHUNK * amplifier.rate)
    zero = lsl().local_clock()
    start = 0
    while not stop.wait(max(zero + (start + size) / amplifier.rate - lsl().local_clock(), 0)):
        for when in amplifier.markers(start, size):
            markers.push_sample([f"m{when}"], zero + when)
        signal.push_chunk(amplifier.chunk(start, size), zero + (start + size - 1) / amplifier.rate)
        start += size


def kills(seed: int) -> None:
    amplifier = Amplifier(32, 500, 0.125)
    stop = threading.Event()
    killed = []
    with Bench(bench_config(True, False) | {"conditions": {"stimulus": ["m*"]}}) as bench:
        bench.callback(stop.set)
        threading.Thread(target=_send, args=(amplifier, stop)).start()
        for turn, seconds in enumerate(
            [8, *np.random.default_rng(seed).uniform(1, 8, _KILLS - 1), 8]
        ):
            service = bench.serve()
            time.sleep(seconds)
            service.kill() if turn < _KILLS else service.terminate()
            killed.append(lsl().local_clock())
            service.wait()
        streams, _ = pyxdf.load_xdf(bench.out / RECORDING, dejitter_timestamps=False)
        told = Counter(trial.marker for trial in read_trials(bench.out))

    of_type = {
        kind: [s for s in streams if s["info"]["type"] == [kind]] for kind in ("EEG", "Markers")
    }
    signals = [each["time_stamps"] for each in of_type["EEG"] if len(each["time_stamps"])]
    lacking = [
        min(t for t in killed if t > stamps[-1] - CHUNK) - stamps[-1] for stamps in signals[:-1]
    ]
    counts = [told[label] for each in of_type["Markers"] for (label,) in each["time_series"]]
    rows = [
        ["kills, and those while the signal was recorded", f"{_KILLS}, {len(lacking)}"],
        [
            "signal lacking before a kill, s: median, most",
            f"{np.median(lacking):.2f}, {max(lacking):.2f}",
        ],
        [
            "gaps within a run",
            sum(int((np.diff(each) > 1.5 / amplifier.rate).sum()) for each in signals),
        ],
        ["markers in the recording", len(counts)],
        ["with no trial, and with two", f"{counts.count(0)}, {sum(n > 1 for n in counts)}"],
    ]
    table("Kills at random moments, each followed by `--resume`", ["", ""], rows)


def length(_: int) -> None:
    rows = []
    for seconds in (150, 1500):
        with Bench(bench_config(True, False)) as bench:
            _record(bench, Amplifier(32, 500, 1.0), seconds, ("stimulus",))
            started = time.perf_counter()
            again = "--config", bench.config, "--out", bench.folder / "again"
            assert not bench.start("stream_realign", "analyze", bench.out, *again).wait()
            rows.append([seconds, time.perf_counter() - started])
    table("`analyze` of a folder, 32 x 500 Hz", ["length, s", "computing, s"], rows, 1)


def main() -> None:
    parts = {part.__name__: part for part in (cost, configure, kills, length)}
    options = harness.arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options.seed)


if __name__ == "__main__":
    main()
