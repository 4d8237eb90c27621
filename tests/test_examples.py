import re
import sys
from pathlib import Path

import pytest
import yaml

from stream_realign import load_config
from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._adapters.zeromq.wire import KINDS
from stream_realign._cli.inspection import with_default_config_name
from stream_realign._simulation.speller import speller
from stream_realign.config import Align, Classify, Detect, Markers, Onsets, Publish, Signal
from tests.processes import command
from tools.harness import epochs_of

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="it stops the service with SIGTERM")
def test_the_closed_loop_and_the_plain_subscriber(lab):
    lab.name = "eeg"  # the shipped session's stream
    lab.configure(
        {
            "conditions": {"a": "stimulus"},
            "align": {"components": {"p3": {"window": [0.1, 0.6], "max_shift": 0.2}}},
            "detect": {"false_alarms": 2},
        }
    )
    python = [sys.executable]
    plain = lab.start(ROOT / "examples" / "subscriber.py", lab.address, program=python)
    loop = lab.start(ROOT / "examples" / "closed_loop.py", lab.address, lab.control, program=python)
    service = lab.serve()
    lab.start(
        "replay", ROOT / "replay_data" / "eeg.xdf", "--config", lab.config, "--speed", 25, "--loop"
    )
    printed = loop.communicate()[0]
    assert (printed.count("feedback"), "model-saved-1.npz" in printed) == (5, True)
    assert lab.stop(service).frozen
    printed = plain.communicate()[0]
    assert "template a (1, 8, 33)" in printed
    assert "trial 40 ok {'p3': {'latency': 0." in printed


def test_the_speller_calibrates_freezes_and_stops_each_letter(lab, commands):
    config = yaml.safe_load((ROOT / "configs" / "speller.yaml").read_text(encoding="utf-8"))
    lab.configure(config)
    commands.start("run", "--config", lab.config, "--out", lab.out)
    where = "--address", lab.address, "--control", lab.control, "--name", lab.name
    arguments = ROOT / "examples" / "speller.py", *where, "--speed", 100, "--text", "h.i"
    printed = lab.start(*arguments, program=[sys.executable]).communicate()[0]
    assert printed.endswith("spelled HI\n")
    assert "nothing: " in printed
    assert max(map(int, re.findall(r"after (\d+) flashes", printed))) < 120


@pytest.mark.thorough
def test_the_speller_demo(tmp_path):
    result = command("demo", "speller", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert "Spelled P3_WAVES: 8 of 8 letters right" in result.stdout
    assert "looked away, chose nothing" in result.stdout


def test_the_engine_in_the_manual_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    recording = read_recording(ROOT / "replay_data" / "eeg.xdf")
    names = {
        name: getattr(recording, name) for name in ("samples", "stamps", "markers", "channels")
    }
    blocks = re.findall(r"```python\n(.*?)```", page("python.md"), re.S)
    exec(next(code for code in blocks if "Engine(" in code), names)
    assert names["evoked"].data.shape == (8, 33)


def test_the_python_on_the_speller_page_runs():
    session = speller(4, 120, snr=3)
    names = {"X": epochs_of(session.recording, -0.3, 0.9), "y": session.amplitudes["p3"] > 0}
    exec(re.search(r"```python\n(.*?)```", page("speller.md"), re.S)[1], names)
    assert names["aucs"].mean() > 0.8
    assert names["realigned"].shape == names["X"].shape


def test_the_configs_in_the_manual_load(tmp_path):
    blocks = [
        b
        for p in PAGES
        for b in re.findall(r"```yaml\n(.*?)```", p.read_text(encoding="utf-8"), re.S)
    ]
    assert blocks
    for block in blocks:
        rest = ""  # a block may show only some sections
        if "conditions:" not in block:
            rest += "conditions: {a: [a]}\n"
        if not re.search("^(align|onsets|classify):", block, re.M):
            rest += "align: {components: {a: {window: [0, 1], max_shift: 0.1}}}\n"
        (tmp_path / "c.yaml").write_text(block + rest, encoding="utf-8")
        assert load_config(tmp_path / "c.yaml").conditions


def test_the_manual_names_every_key_and_field():
    for name, kinds in (
        ("configuration.md", [Signal, Markers, Align, Classify, Detect, Onsets, Publish]),
        ("protocol.md", KINDS.values()),
    ):
        fields = {field for kind in kinds for field in kind.__struct_fields__}
        assert not fields - set(re.findall(r"`(\w+)`", page(name)))


def links(path):
    found = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8"))
    return [((path.parent / target).resolve() if target else path, part) for target, part in found]


def test_the_manuals_links_lead_somewhere():
    for path in PAGES:
        for target, part in links(path):
            assert target.exists(), (path.name, target)
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if part else [""]
            assert part in [re.sub(r"[^\w -]", "", t).replace(" ", "-").lower() for t in titles]


def test_every_page_is_two_steps_from_the_readme():
    first = {target for target, _ in links(PAGES[0]) if target.suffix == ".md"}
    assert set(PAGES) <= first | {target for page in first for target, _ in links(page)}


def test_the_tutorials_figures_are_those_of_its_commands(commands, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^stream-realign ((?:inspect|analyze) .*)", page("tutorial.md"), re.M):
        words = with_default_config_name(line.split())
        commands.run(*(ROOT / word if word.endswith(".xdf") else word for word in words))
    report = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    figures = re.findall(
        r"(?:latency of|jitter of|\||, and) ([\d.]+) (?:ms|µV)", page("tutorial.md")
    )
    assert len(figures) == 4
    assert all(f"is {figure} " in report for figure in figures)


def test_the_manual_goes_from_old_recordings_to_a_new_participant(commands, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^stream-realign (.*)", page("starting-calibrated.md"), re.M):
        commands.run(*line.split())
    assert {trial.status for trial in session_log.read_trials(tmp_path / "new")} == {"ok"}
    report = (tmp_path / "study" / "group.html").read_text(encoding="utf-8")
    assert re.search(r"p3 peaks at 3[3-6]\d ms \(.*?\), in 3 of 3 sessions", report)
