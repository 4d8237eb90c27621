"""Speed beside the peers: one thread, 10 ms chunks, after warm-up."""

import itertools
import math
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import yaml

from stream_realign import realign
from stream_realign._acquisition.front_end import FrontEnd
from stream_realign._acquisition.plan import layout_for
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._arrays import Array
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.settings import parse_config
from stream_realign._recording import Recording
from stream_realign._service.warm_up import compile_kernels
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.waveforms import tav
from stream_realign._simulation import evoked
from stream_realign._simulation.session import make_recording
from stream_realign.config import Onsets
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._interface import Trials
from tools import harness, spellers
from tools.harness import table
from tools.latency import peers
from tools.latency import sessions as evoked_sessions
from tools.service import speed_peers
from tools.service.bench import Amplifier, Bench, bench_config

_MAINS = Onsets(mains=60)


def _seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the least time of some repeats, after one that warms up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times[1:])


def _peers() -> dict[str, Callable[[Array], object]]:
    return {
        "scipy": speed_peers.scipy_front_end(_MAINS, 2000, 256),
        "ezmsg-sigproc": speed_peers.ezmsg_front_end(_MAINS, 2000, 256),
    }


def _front_ends() -> dict[str, float]:
    """Return each front end's seconds for a second of 256 channels at 2 kHz."""
    chunks = np.split(Amplifier(256, 2000, 3).chunk(0, 20_000), 1000)
    front, count = FrontEnd(2000, 256, 50, None, _MAINS), itertools.count()
    front.broadband.level[:], ticks = 3, np.arange(20) / 2000
    front.advance(chunks[0][:1], np.array([-1 / 2000]), math.inf)
    front.clock.note_break()

    def ours(chunk: Array) -> None:
        taken, _, _ = front.advance(chunk, ticks + next(count) / 100, math.inf)
        assert taken == len(chunk)

    kinds = {"ours": ours} | _peers()
    return {
        name: _seconds(lambda f=f: [f(chunk) for chunk in chunks]) / 10 for name, f in kinds.items()
    }


def _session(
    channels: int,
    rate: float,
    spacing: float,
    trials: int,
    config: dict,
    after: Callable[[Array], None] = lambda samples: None,
) -> tuple[list[float], list[float]]:
    """Return the engine's seconds for each trial's stretch of signal, and the megabytes held."""
    amplifier, settings, size = (
        Amplifier(channels, rate, spacing),
        parse_config(config),
        round(0.01 * rate),
    )
    compile_kernels(settings)
    process, length = psutil.Process(), round(spacing * rate)
    before = process.memory_info().rss
    engine, times, memory = Pipeline(settings, amplifier.described.channels, rate), [], []
    for start in range(0, trials * length, length):
        samples, stamps = amplifier.chunk(start, length), np.arange(start, start + length) / rate
        started = time.perf_counter()
        for when in amplifier.markers(start, length):
            engine.push_marker("stimulus", when)
        for row in range(0, length, size):
            engine.push_samples(samples[row : row + size], stamps[row : row + size])
        times.append(time.perf_counter() - started)
        memory.append((process.memory_info().rss - before) / 1e6)
        after(samples)
    return times, memory


def _alone(*arguments: object) -> tuple[list[float], list[float]]:
    """Run a session in a new process, so that its memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_session, *arguments).result()


def _whole_engine(config: dict) -> tuple[float, float]:
    """Return the engine's and the faster peer's seconds for a second of signal.

    They take turns on each trial's samples, so that a slow spell of the machine falls on both.
    """
    kinds, spent = _peers(), Counter[str]()

    def peers_turn(samples: Array) -> None:
        for name, front_end in kinds.items():
            started = time.perf_counter()
            for row in range(0, len(samples), 20):
                front_end(samples[row : row + 20])
            spent[name] += time.perf_counter() - started

    times = _session(256, 2000, 3, 300, config, peers_turn)[0]
    return sum(times) / 900, min(spent.values()) / 900


def _throughput(_: int) -> None:
    costs = _front_ends()
    results = {"front end": (costs["ours"], min(costs["scipy"], costs["ezmsg-sigproc"]))}
    for name in ("onsets", "alignment", "both"):
        config = bench_config(align=name != "onsets", onsets=name != "alignment")
        results[f"whole engine, {name}"] = _whole_engine(config)
    rows = [[name, 1000 * ours, 1000 * peer, peer / ours] for name, (ours, peer) in results.items()]
    header = ["", "ours, ms a second", "the faster peer's front end", "ratio"]
    table("256 channels x 2 kHz, 300 trials 3 s apart", header, rows)


def _template(seed: int) -> None:
    session, rows = evoked.standard(trials=210, seed=seed), []
    recording = session.recording
    engine = Pipeline(parse_config(session.config), recording.channels, recording.rate)
    for when, label in recording.markers:
        engine.push_marker(label, when)
    times = []
    for cut in engine.intake.push_samples(recording.samples, recording.stamps):
        started = time.perf_counter()
        engine.analyses.learn(engine.analyses.estimate(cut))
        times.append(time.perf_counter() - started)
    ours, whole = float(np.mean(times[176:208])), harness.epochs_of(recording, -0.6, 0.9)[:200].mT
    layout = layout_for(parse_config(session.config).align, 1000)
    epochs = harness.trials_in(whole, 1000, -0.6, layout).epochs
    same = epochs[:, AR_ORDER:].mT
    theirs = _seconds(lambda: peers.affinewarp_shifts(same, layout.rate, 0.3, 0.1))
    name = "a trial near the 200th; refitting affinewarp at the same 64 Hz"
    rows.append([name, 1000 * ours, 1000 * theirs, theirs / ours])

    align = parse_config(
        session.config | {"align": session.config["align"] | {"method": "maxcorr", "tune": True}}
    ).align
    ones, found = np.ones(len(epochs)), {}

    def plain() -> None:
        fits = [
            speed_peers.numpy_maxcorr(epochs[:, AR_ORDER:, 0], layout.rate, s)
            for s in registry.candidates(align)
        ]
        found["plain"] = min(fits, key=lambda shifts: tav(epochs, ones, layout, shifts[:, None]))

    def search() -> None:
        gains, shifts = registry.try_settings(align, layout, Trials(epochs, ones))
        found["ours"] = shifts[gains.argmax(), :, 0]

    ours, theirs = _seconds(search), _seconds(plain, 1)
    rows.append(["240 MaxCorr settings; plain numpy", 1000 * ours, 1000 * theirs, theirs / ours])
    table("Learning, 200 trials", ["", "ours, ms", "peer, ms", "ratio"], rows, 1)
    print(f"\nThe two searches' shifts agree with r = {np.corrcoef(*found.values())[0, 1]:.4f}")


def _long_session(_: int) -> None:
    times, memory = _alone(32, 1000, 1.5, 5100, bench_config(True, True, 0.7))
    early, late = slice(400, 600), slice(4900, 5100)
    pairs = {"ms a trial": 1000 * np.array(times), "MB": np.array(memory)}
    means = {name: (values[early].mean(), values[late].mean()) for name, values in pairs.items()}
    rows = [[name, a, b, b / a] for name, (a, b) in means.items()]
    table(
        "32 channels x 1 kHz, alignment and onsets",
        ["", "trial 500", "trial 5,000", "ratio"],
        rows,
    )


def _scaling(_: int) -> None:
    rows = []
    for channels, trials in ((32, 100), (128, 100), (256, 100), (1024, 100), (128, 1000)):
        times, memory = _alone(channels, 2000, 3, trials, bench_config(True, True))
        rows.append([channels, trials, sum(times), 1000 * float(np.mean(times)), max(memory)])
    table(
        "The engine at 2 kHz, a trial every 3 s",
        ["channels", "trials", "seconds", "ms a trial", "MB"],
        rows,
        1,
    )


def _analyze_memory(_: int) -> None:
    rows = []
    for seconds in (150, 1500):
        with Bench(bench_config(True, False)) as bench:
            samples = Amplifier(128, 1000, 3).chunk(0, 1000 * seconds)
            write_xdf(
                bench.folder / "a.xdf",
                make_recording(samples, 1000, np.arange(3, seconds - 3, 3), "a"),
            )
            arguments = (
                "analyze",
                bench.folder / "a.xdf",
                "--config",
                bench.config,
                "--out",
                bench.out,
            )
            running, peak = bench.start("stream_realign", *arguments), 0
            watched = psutil.Process(running.pid)
            while running.poll() is None:
                peak = max(peak, watched.memory_info().rss)
                time.sleep(0.02)
            rows.append([seconds, samples.nbytes / 1e6, peak / 1e6])
    table(
        "`analyze` of an XDF file, 128 channels x 1 kHz",
        ["seconds", "samples, MB", "peak memory, MB"],
        rows,
        0,
    )


def _analyze_seconds(recording: Recording, checkouts: Iterable[str], turns: int) -> list[float]:
    """Return each checkout's least time for the whole command. They take turns."""
    config = yaml.safe_load((Path(__file__).parents[2] / "configs" / "speller.yaml").read_bytes())
    with Bench(config) as bench:
        write_xdf(path := bench.folder / "speller.xdf", recording)
        outs = (bench.folder / f"out-{number}" for number in itertools.count())

        def seconds(checkout: str) -> float:
            command = "analyze", path, "--config", bench.config, "--out", next(outs)
            started, python = time.perf_counter(), [sys.executable, "-m", "stream_realign"]
            subprocess.run([*python, *command], cwd=checkout, capture_output=True, check=True)
            return time.perf_counter() - started

        return np.min([list(map(seconds, checkouts)) for _ in range(turns)], axis=0).tolist()


def _recordings(_: int) -> None:
    if not harness.have_data():
        return
    checkouts, gtec = harness.checkouts(), spellers.load("gtec-S1")
    rows = [
        [recording.name, *_analyze_seconds(recording, checkouts.values(), 2)]
        for recording in (gtec, spellers.load("competition"))
    ]
    table("`analyze` with configs/speller.yaml, in seconds", ["", *checkouts], rows, 1)
    (long,) = _analyze_seconds(spellers.joined([gtec] * 10), [checkouts["this checkout"]], 1)
    print(f"\ngtec-S1 ten times over takes {long:.1f} s, {long / rows[0][1]:.1f} times as long.")
    eeg = evoked_sessions.load("eeglab-tutorial")
    epochs = harness.epochs_of(eeg, -0.5, 1.0)
    batch = _seconds(lambda: realign(epochs, (0.1, 0.7), 0.2, sfreq=eeg.rate, tmin=-0.5))
    print(f"`realign` of EEGLAB's tutorial, with its verdict, takes {batch:.2f} s.")


def main() -> None:
    parts = {"throughput": _throughput, "learning": _template, "recordings": _recordings}
    parts |= {"long": _long_session, "scaling": _scaling, "analyze": _analyze_memory}
    options = harness.arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options.seed)


if __name__ == "__main__":
    main()
