"""Write a release's data with that release. README.md gives the command."""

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

VERSION = stream_realign.__version__
if VERSION == "0.1.0":
    from stream_realign._algorithms.align.methods import METHODS
else:
    from stream_realign.estimators._registry import _REGISTERED as METHODS

HERE = Path(__file__).resolve().parent / VERSION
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


def store(name):
    """Keep a session's folder or model, and return what it gives on the next session, frozen."""
    signal, trials, _ = sessions.CASES[name]
    Path("config.yaml").write_text(yaml.safe_dump(sessions.config_of(name), sort_keys=False))
    write = kill_a_live_session if name == "killed" else analyze
    write(signal(sessions.FIRST, trials), name, *["--model", "bayes"] * (name == "carried"))
    if name not in sessions.MODELS:
        shutil.copytree(name, HERE / "folders" / name, ignore=shutil.ignore_patterns("*.html"))
    else:
        shutil.copy(Path(name, "model.npz"), HERE / "models" / f"{name}.npz")
    analyze(sessions.next_session(name), f"{name}-next", "--model", name, "--frozen")
    headers = map(json.loads, Path(f"{name}-next", "messages.jsonl").read_text().splitlines())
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
        rows = [f'"{name}": {json.dumps(store(name))}' for name in sessions.RELEASES[VERSION]]
    (HERE / "next-session.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    (HERE / "interface.txt").write_text("\n".join(sorted(interface.promises(METHODS))) + "\n")
    with zipfile.ZipFile(HERE / "client.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        modules = [f"stream_realign/{module}.py" for module in CLIENT]
        for path in sorted(p for name in [*modules, "examples/*.py"] for p in RELEASE.glob(name)):
            archive.write(path, path.relative_to(RELEASE))


if __name__ == "__main__":
    main()
