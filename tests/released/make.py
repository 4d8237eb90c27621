"""Write the latest release's data with that release. README.md gives the command."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import interface
import sessions
import yaml

import stream_realign
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._adapters.lsl.library import local_config, lsl
from stream_realign._adapters.lsl.outlets import signal_outlet, text_outlet
from stream_realign._cli.main import app
from stream_realign.config import Signal
from stream_realign.estimators._registry import _REGISTERED as METHODS

HERE = Path(__file__).resolve().parent / sessions.LATEST
RELEASE = Path(stream_realign.__file__).parents[1]
CLIENT = ["__init__", "_errors", "_kernel_cache", "_limits", "_validation", "config", "messages"]
CLIENT += ["config/*", "messages/*", "_adapters/__init__", "_adapters/zeromq/__init__"]
CLIENT += [f"_adapters/zeromq/{name}" for name in ("controller", "security", "subscriber", "wire")]


def analyze(recording, out, *more):
    write_xdf(file := Path(f"{out}.xdf"), recording)
    app(["analyze", str(file), "-c", "config.yaml", "--out", out, *more], standalone_mode=False)


def kill_a_live_session(recording, out):
    """Kill `run` while the last trial's window is open."""
    command = [sys.executable, "-m", "stream_realign", "run", "-c", "config.yaml", "--out", out]
    service = subprocess.Popen(command)
    try:
        signal, markers = signal_outlet(recording, Signal()), text_outlet("stimuli", "Markers")
        assert signal.wait_for_consumers(120)
        assert markers.wait_for_consumers(120)
        shift = lsl().local_clock() - sessions.START
        for when, label in recording.markers:
            markers.push_sample([label], when + shift)
        sent = recording.stamps < recording.markers[-1][0] + 0.2
        signal.push_chunk(recording.samples[sent], (recording.stamps[sent] + shift).tolist())
        table = Path(out, "trials.tsv")
        while not table.exists() or table.read_text().count("\n") < len(recording.markers):
            time.sleep(0.1)
        time.sleep(6)  # for the last checkpoint
    finally:
        service.kill()
        service.wait()


def configure(name):
    Path("config.yaml").write_text(yaml.safe_dump(sessions.config_of(name), sort_keys=False))


def store(name):
    """Keep a session's folder or model, and return what it gives on the next session, frozen."""
    signal, trials, _ = sessions.CASES[name]
    configure(name)
    write = kill_a_live_session if name == "killed" else analyze
    seed = sessions.BETWEEN if name in sessions.STARTS else sessions.FIRST
    write(signal(seed, trials), name, *sessions.STARTS.get(name, []))
    if name not in sessions.MODELS:
        shutil.copytree(name, HERE / "folders" / name, ignore=shutil.ignore_patterns("*.html"))
    else:
        shutil.copy(Path(name, "model.npz"), HERE / "models" / f"{name}.npz")
    return next_session(name, model=name)


def store_pool():
    """Keep a pool of three spellers, and return what it gives on the next session, frozen."""
    signal, trials, _ = sessions.CASES["classifier"]
    configure("classifier")
    folders = [f"member-{seed}" for seed in sessions.POOL_SEEDS]
    for seed, folder in zip(sessions.POOL_SEEDS, folders, strict=True):
        analyze(signal(seed, trials), folder)
    app(["pool", *folders, "--out", "pool.npz"], standalone_mode=False)
    shutil.copy("pool.npz", HERE / "models")
    return next_session("classifier", model="pool.npz")


def next_session(name, model):
    out = f"{Path(model).stem}-next"
    analyze(sessions.next_session(name), out, "--model", model, "--frozen")
    headers = map(json.loads, Path(out, "messages.jsonl").read_text().splitlines())
    found = {"latencies": {}, "onsets": {}, "scores": []}
    for header in headers:
        if header["topic"] == "template" and header["condition"] == "target":
            found |= {key: header[key] for key in ("trials", "channels", "anchors")}
        elif header["topic"] == "score":
            found["scores"].append(header["log_likelihood_ratio"])
        elif header["topic"] == "trial":
            for component, estimate in header["components"].items():
                found["latencies"].setdefault(component, []).append(estimate["latency"])
            for channel, onset in header["onsets"].items():
                found["onsets"].setdefault(channel, {})[header["trial"]] = onset
    return found


def main():
    for folder in (HERE / "folders", HERE / "models"):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        Path("lsl_api.cfg").write_text(local_config(f"released-{os.getpid()}"))
        os.environ["LSLAPICFG"] = str(Path(scratch, "lsl_api.cfg"))
        found = {"pool": store_pool()}
        found |= {name: store(name) for name in sessions.RELEASES[sessions.LATEST]}
    rows = [f'"{name}": {json.dumps(each)}' for name, each in found.items()]
    (HERE / "next-session.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    (HERE / "interface.txt").write_text("\n".join(sorted(interface.promises(METHODS))) + "\n")
    with zipfile.ZipFile(HERE / "client.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        modules = [f"stream_realign/{module}.py" for module in CLIENT]
        patterns = [*modules, "examples/*.*", "configs/*.yaml"]
        for path in sorted(path for pattern in patterns for path in RELEASE.glob(pattern)):
            archive.write(path, path.relative_to(RELEASE))


if __name__ == "__main__":
    main()
