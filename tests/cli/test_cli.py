import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from stream_realign import UserError
from stream_realign._adapters.files.session_log import read_trials
from stream_realign._cli import main
from stream_realign._simulation import presets
from stream_realign._simulation.session import jitter_reduction
from stream_realign.estimators._registry import available
from tests.processes import command
from tests.sessions import values

ROOT = Path(__file__).parents[2]


def test_help_loads_neither_numba_nor_mne():
    loaded = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "stream_realign", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "analyze" in loaded.stdout
    assert not re.search(r"\| +(numba|mne|bokeh)\b", loaded.stderr)


def test_demo(tmp_path):
    result = command("demo", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert len(re.findall(r"true \d+ ms, estimated \d+ ms", result.stdout)) == 52
    assert int(re.search(r"Jitter removed: (\d+)%", result.stdout)[1]) > 60


def test_from_an_unseen_recording_to_a_report(tmp_path, monkeypatch, commands, capsys):
    monkeypatch.chdir(tmp_path)
    commands.run("simulate", "bi", "--trials", 30, "--snr", 2, "--out", "s.xdf")
    assert re.search(r"30 +stimulus", command("inspect", "s.xdf", "--write-config").stdout)
    draft = tmp_path / "config.yaml"
    draft.write_text(draft.read_text().replace("[0.1, 0.7]", "[0, 0.5]"))
    commands.run("analyze", "s.xdf", "--config", draft, "--out", "out")
    printed = capsys.readouterr().out
    assert ("Aligned. The mean latency" in printed, "\x1b" in printed) == (True, False)
    assert (tmp_path / "out" / "report.html").stat().st_size > 1_000_000
    truth = np.loadtxt(tmp_path / "s.truth.tsv", skiprows=1)[:, 2]
    assert jitter_reduction(values(read_trials(tmp_path / "out"))[8:], truth[8:]) > 0.8
    again = command("inspect", "s.xdf", "--write-config")
    assert (again.returncode, again.stderr.count("\n")) == (2, 1)
    assert "already exists" in again.stderr


def test_a_simulation_may_have_fewer_channels_than_usually_respond():
    assert len(presets.simulate("ecog", 0, 3, 2, None).latencies) == 2


@pytest.mark.thorough
def test_compare_lists_every_method(commands, capsys):
    commands.run("compare", ROOT / "replay_data" / "eeg.xdf", "-c", ROOT / "configs" / "eeg.yaml")
    found = re.findall(r"^stimulus +(\w+) +60 .*(?:aligned|no_gain)", capsys.readouterr().out, re.M)
    assert found == list(available())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("analyze missing.edf --config {config} --out out", "There is no file missing.edf"),
        ("analyze {config} --config {config} --out out", "Cannot read"),
        (
            "analyze {eeg} --config other.yaml --out out",
            "Did you mean 'stimulus'? The markers there are: 'stimulus'",
        ),
        ("analyze {eeg} --config {ecog} --out out", "sampled at 250 Hz"),
        ("analyze {eeg} b.edf --config events.yaml --out out", "events of one recording"),
        ("analyze {eeg} b.edf --config {config} --out .", "not empty"),
        ("run --config none.yaml", "Cannot open none.yaml"),
        ("run --resume .", "not an output folder"),
        ("simulate eg --out a.xdf", "Did you mean 'eeg'"),
        ("simulate dvca --snr 0 --out a.xdf", "above 0"),
        ("replay {eeg} --speed 0", "above 0"),
        ("listen --topic trials", "The topics are"),
        ("listen --address 5570", "not an address"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(arguments, cause, tmp_path, monkeypatch, commands):
    monkeypatch.chdir(tmp_path)
    config = ROOT / "configs" / "eeg.yaml"
    (tmp_path / "other.yaml").write_text(config.read_text().replace("[stimulus]", "[stimulsu]"))
    (tmp_path / "events.yaml").write_text(
        "conditions: {a: [a]}\nmarkers: {file: a.tsv}\nonsets: {baseline: [-1, 0], task: [0, 1]}"
    )
    paths = {
        "config": config,
        "eeg": ROOT / "replay_data" / "eeg.xdf",
        "ecog": ROOT / "configs" / "ecog.yaml",
    }
    with pytest.raises(Exception, match=re.escape(cause)) as refusal:
        commands.run(*(word.format(**paths) for word in arguments.split()))
    assert refusal.type is UserError or refusal.value.exit_code == 2
    assert not (tmp_path / "out").exists()


def test_markers_cannot_steer_the_terminal(tmp_path, commands, capsys):
    (tmp_path / "a.csv").write_text("time,Cz,marker\n0,1,\x1b[31m[red]\n0.01,2,0\n0.02,1,0\n")
    commands.run("inspect", tmp_path / "a.csv")
    assert "\\x1b[31m[red]" in capsys.readouterr().out


def test_typer_reads_the_arguments_itself_and_so_expands_wildcards_on_windows(monkeypatch):
    given = []
    monkeypatch.setattr(main, "app", lambda *args, **_: given.append((args, sys.argv[1:])))
    monkeypatch.setattr(sys, "argv", ["stream-realign", "inspect", "--write-config"])
    main.main()
    assert given == [((), ["inspect", "--write-config", "config.yaml"])]
