"""What users made with each release keeps working. README.md describes the data."""

import csv
import json
import shutil
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
import yaml

from stream_realign import Engine, load_config
from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._channels import Channel
from stream_realign._core.model_file import load_arrays
from stream_realign._core.pipeline import Pipeline
from stream_realign.estimators._registry import available, lookup
from stream_realign.messages import Quality, Score, Template
from tests.released import interface
from tests.released.sessions import (
    CASES,
    LATEST,
    MODELS,
    NEXT_TRIALS,
    RELEASES,
    STARTS,
    config_of,
    next_session,
    p3,
)
from tests.sessions import load, of, push, trials, values

HERE = Path(__file__).parent
THEN = {each: json.loads((HERE / each / "next-session.json").read_bytes()) for each in RELEASES}
TOLERANCE = 0.008  # seconds: half a sample of the evoked sessions
CLIENT = """
import sys
from stream_realign import Controller, Subscriber, __file__ as home
assert home.startswith(sys.argv[1])
topics, control = set(), Controller(sys.argv[3])
with Subscriber(sys.argv[2], history=True) as messages:
    for message in messages:
        topics.add(message.topic)
        if message.topic == "trial" and message.trial == 20:
            assert [trial.trial for trial in control.fetch("trial", 2)][:2] == [3, 4]
            assert control.status().counts["trials"] >= 20
            print("fetched", flush=True)
        if message.topic == "status" and message.state == "stopped":
            break
print(messages.lost, *sorted(topics))
"""


def stored(names, thorough=()):
    """Run a test on each of these, as written by each release that has it."""
    pairs = [
        pytest.param(each, name, marks=[pytest.mark.thorough] * (name in thorough))
        for each in RELEASES
        for name in (*names, *thorough)
        if name in RELEASES[each]
    ]
    return pytest.mark.parametrize(("release", "name"), pairs)


def model_of(release, name):
    return (
        HERE / release / (f"models/{name}.npz" if name in MODELS else f"folders/{name}/model.npz")
    )


def targets(messages):
    return [template for template in of(Template, messages) if template.condition == "target"][-1]


def table(folder):
    with (folder / "trials.tsv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def averages(folder):
    return mne.read_evokeds(folder / "templates-ave.fif", verbose="error")


def recorded(name, folder):
    """Write the next session, from a source that now says which channel is the EOG."""
    recording = next_session(name)
    typed = {c: Channel(c, "EOG" if c == "EOG" else "EEG") for c in recording.channels}
    write_xdf(folder / "next.xdf", replace(recording, details=typed))
    return folder / "next.xdf"


def still_timed(found, latencies, conditions):
    """Return a release's latencies without those of a classifier's `other`, which now has none."""
    untimed = [bool(found.get("scores")) and condition == "other" for condition in conditions]
    return np.where(untimed, np.nan, np.array(latencies, float))


def assert_as_then(found, rows, tolerance=TOLERANCE):
    """Check rows of trials.tsv against what the release itself found with this model."""
    assert len(rows) == NEXT_TRIALS
    assert {row["status"] for row in rows} == {"ok"}
    for component, then in found["latencies"].items():
        now = [float(row[f"{component}_latency"].replace("n/a", "nan")) for row in rows]
        np.testing.assert_allclose(
            now, still_timed(found, then, [r["trial_type"] for r in rows]), atol=tolerance
        )
    for channel, then in found["onsets"].items():
        now = [float(rows[int(trial) - 1][f"{channel}_onset"]) for trial in then]
        assert np.median(np.abs(np.subtract(now, list(then.values())))) < tolerance


def test_every_public_name_argument_flag_key_and_field_remains_or_is_in_the_changelog():
    promised = set((HERE / LATEST / "interface.txt").read_text("utf-8").splitlines())
    present = interface.promises({name: lookup(name) for name in available()})
    changelog = (HERE.parents[1] / "CHANGELOG.md").read_text("utf-8")
    changed = {interface.subject_of(promise) for promise in promised - present}
    assert sorted(name for name in changed if f"`{name}`" not in changelog) == []


@stored(CASES)
def test_a_model_loads_whole_scores_as_it_did_and_goes_on_learning(release, name, tmp_path):
    recording, then = next_session(name), THEN[release][name]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config_of(name), sort_keys=False))
    config = load_config(tmp_path / "config.yaml")

    def carry_on(model, frozen):
        engine = Engine(config, recording.channels, recording.rate, recording.unit)
        announced = engine.load(model)
        if frozen:
            engine.freeze()
        messages = push(engine, recording)
        return engine, targets(announced or messages), messages  # a pool announces nothing

    engine, template, messages = carry_on(model_of(release, name), frozen=True)
    assert (template.trials, template.channels) == (then["trials"], then["channels"])
    assert template.anchors == pytest.approx(then["anchors"], abs=TOLERANCE)
    for component, latencies in then["latencies"].items():
        expected = still_timed(then, latencies, [trial.condition for trial in trials(messages)])
        np.testing.assert_allclose(values(messages, component), expected, atol=TOLERANCE)
    for channel, onsets in then["onsets"].items():
        found = [trials(messages)[int(trial) - 1].onsets[channel] for trial in onsets]
        assert np.median(np.abs(np.subtract(found, list(onsets.values())))) < TOLERANCE

    ratios = [score.log_likelihood_ratio for score in of(Score, messages)]
    assert ratios == pytest.approx(then.get("scores", []), abs=0.01)

    engine.save(tmp_path / "again.npz")
    _, _, messages = carry_on(tmp_path / "again.npz", frozen=False)
    assert targets(messages).version > template.version
    assert trials(messages)[-1].status == "ok"
    assert "rejected" not in {trial.status for trial in trials(messages)}


@stored([], CASES)
def test_a_model_goes_on_learning_as_it_was_stored(release, name):
    recording = next_session(name)
    engine = Engine(config_of(name), recording.channels, recording.rate, recording.unit)
    engine.load(model_of(release, name))
    messages = push(engine, recording)
    assert len({t.version for t in of(Template, messages) if t.condition == "target"}) > 1
    assert trials(messages)[-1].status == "ok"
    assert "rejected" not in {trial.status for trial in trials(messages)}


def test_a_pool_scores_as_it_did():
    recording, then = next_session("classifier"), THEN[LATEST]["pool"]
    engine = Engine(config_of("classifier"), recording.channels, recording.rate, recording.unit)
    engine.load(HERE / LATEST / "models" / "pool.npz")
    engine.freeze()
    messages = push(engine, recording)
    expected = still_timed(then, then["latencies"]["p3"], [t.condition for t in trials(messages)])
    np.testing.assert_allclose(values(messages, "p3"), expected, atol=TOLERANCE)
    ratios = [score.log_likelihood_ratio for score in of(Score, messages)]
    assert ratios == pytest.approx(then["scores"], abs=0.01)


@stored(["onsets", "eog", "contrast"])
def test_a_folder_serves_as_model_and_config_for_analyze(release, name, commands, tmp_path):
    old, out = HERE / release / "folders" / name, tmp_path / "new"
    given = ["--config", old / "config.yaml", "--model", old, "--frozen"]
    commands.run("analyze", recorded(name, tmp_path), *given, "--out", out)
    assert_as_then(THEN[release][name], table(out))


@stored([name for name in CASES if name not in MODELS])
def test_a_folder_gives_a_report_and_loses_nothing(release, name, commands, tmp_path):
    old = HERE / release / "folders" / name
    folder = shutil.copytree(old, tmp_path / name)
    assert "target" in load_config(folder / "config.yaml").conditions
    commands.run("report", folder)
    page = (folder / "report.html").read_text("utf-8")
    assert "target" in page
    assert f"{sum(row['trial_type'] == 'target' for row in table(old))} trials" in page
    assert ("not stopped cleanly" in page) == (name == "killed")
    for path in old.iterdir():
        if path.with_suffix(".changes").exists():  # the log is folded in
            archive = path.with_suffix(".npz").name
            np.testing.assert_equal(load_arrays(folder / archive), load_arrays(old / archive))
            assert not (folder / archive).with_suffix(".changes").exists()
        elif path.name == "journal.jsonl":  # the final estimates that a crash prevented are added
            assert (folder / path.name).read_bytes().startswith(path.read_bytes())
        elif path.suffix in (".jsonl", ".npz", ".yaml") or path.name in (
            "session.json",
            "epochs.bin",
        ):
            assert (folder / path.name).read_bytes() == path.read_bytes()
    # The rest is made from those. The final analysis is made anew, by today's model.
    changes = [0.0]
    for then, now in zip(table(old), table(folder), strict=True):
        assert {n: cell for n, cell in then.items() if "final" not in n}.items() <= now.items()
        for column in (n for n in then if n.endswith("latency_final") and then[n] != "n/a"):
            changes.append(float(now[column]) - float(then[column]))
    assert np.median(np.abs(changes)) < 0.02 or "classify" in config_of(name)  # flashes overlap
    if (old / "templates-ave.fif").exists():
        then, now = (mne.read_annotations(each / "realigned-events.txt") for each in (old, folder))
        assert sorted(now.description) == sorted(then.description)
        rewritten = {evoked.comment: evoked for evoked in averages(folder)}
        assert set(rewritten) >= {evoked.comment for evoked in averages(old)}
        for evoked in (each for each in averages(old) if each.comment.endswith("/average")):
            allowed = 0.01 * np.abs(evoked.data).max()
            np.testing.assert_allclose(rewritten[evoked.comment].data, evoked.data, atol=allowed)


@stored(["killed", "onsets", "eog", "classifier"], ["components", "woody", "contrast", *STARTS])
def test_a_session_resumes_and_loses_nothing(release, name, lab, commands):
    old, last = HERE / release / "folders" / name, CASES[name][1]
    folder = shutil.copytree(old, lab.out)
    config = (folder / "config.yaml").read_text("utf-8")
    config = config.replace("tcp://127.0.0.1:5570", lab.address)
    (folder / "config.yaml").write_text(config.replace("tcp://127.0.0.1:5571", lab.control))
    commands.start("run", "--resume", folder)
    commands.start("replay", recorded(name, lab.folder), "--speed", 40)
    lab.until(
        lambda m: (
            (m.topic == "trial" and m.trial == last + NEXT_TRIALS)
            or (m.topic == "status" and m.state == "stopped")  # `finish` then raises the cause
        )
    )
    commands.finish()

    before, after = table(old), table(folder)
    assert [int(row["trial"]) for row in after] == list(range(1, last + NEXT_TRIALS + 1))
    assert [row["status"] for row in after[len(before) : last]] == ["rejected"] * (name == "killed")
    assert_as_then(THEN[release][name], after[last:], 2 * TOLERANCE)  # it has gone on learning
    for then, now in zip(before, after, strict=False):
        for column, cell in then.items():
            if not column.endswith("_final"):
                assert now[column] == cell
            elif then["trial_type"] == "other" and name != "contrast":  # noise has no anchor
                assert cell == "n/a" or now[column] != "n/a"
            elif cell != "n/a":  # a later re-estimate may take its place
                slack = 2 * TOLERANCE if "latency" in column else 0.5
                assert float(now[column]) == pytest.approx(float(cell), abs=slack)
    for log in old.glob("*.jsonl"):
        assert (folder / log.name).read_bytes().startswith(log.read_bytes())
    assert all((folder / p.name).exists() for p in old.iterdir() if p.suffix != ".changes")
    start = [json.loads((each / "session.json").read_bytes())["start"] for each in (old, folder)]
    assert start[0] == start[1]
    if THEN[release][name]["anchors"]:
        assert averages(folder)[0].ch_names == THEN[release][name]["channels"]


def test_its_examples_and_its_subscriber_work_with_this_service(lab, commands, monkeypatch):
    with zipfile.ZipFile(HERE / LATEST / "client.zip") as archive:
        archive.extractall(old := lab.folder / "client")
    monkeypatch.setenv("PYTHONPATH", str(old))
    python, examples = [sys.executable], old / "examples"
    typed = lab.start("-c", CLIENT, old, lab.address, lab.control, program=python)
    plain = lab.start(examples / "subscriber.py", lab.address, program=python)
    addresses = [lab.address, lab.control, lab.spare]
    loop = lab.start(examples / "closed_loop.py", *addresses, program=python)
    config = config_of("killed")
    lab.configure(config, align=config["align"] | {"ongoing": True})
    write_xdf(file := lab.folder / "session.xdf", replace(p3(2, 60), name=lab.name))
    commands.start("run", "--config", lab.config, "--out", lab.out)
    commands.start("detect", "--config", lab.config, "--publish", lab.spare)
    commands.start("replay", file, "--config", lab.config, "--speed", 30, "--loop")

    printed, errors = loop.communicate()
    assert (printed.count("feedback"), "model-saved-1.npz" in printed) == (5, True), errors
    assert typed.stdout.readline() == "fetched\n", typed.stderr.read()
    commands.finish()
    assert typed.communicate() == ("0 ongoing quality status template trial\n", "")
    printed, errors = plain.communicate()
    assert "template target (1, 2, 26)" in printed, errors
    assert "trial 40 ok {'p3': {'latency': 0." in printed


def test_its_speller_works_with_this_service(lab, commands, monkeypatch):
    with zipfile.ZipFile(HERE / LATEST / "client.zip") as archive:
        archive.extractall(old := lab.folder / "client")
    monkeypatch.setenv("PYTHONPATH", str(old))
    lab.configure(yaml.safe_load((old / "configs" / "speller.yaml").read_bytes()))
    commands.start("run", "--config", lab.config, "--out", lab.out)
    given = ["--address", lab.address, "--control", lab.control, "--name", lab.name, "--text", "HI"]
    given += ["--speed", 100]
    speller = lab.start(old / "examples" / "speller.py", *given, program=[sys.executable])
    printed, errors = speller.communicate()
    assert printed.endswith("spelled HI\n"), errors


@stored(["bayes", "woody", "contrast", "classifier", *STARTS])
def test_a_resumed_session_keeps_its_own_evidence_and_no_other(release, name):
    recording, folder = next_session(name), HERE / release / "folders" / name
    engine = Pipeline(config_of(name), recording.channels, recording.rate, recording.unit)
    now = of(Quality, load(engine, folder, same_session=True))[0]
    then = [q for q in session_log.read_messages(folder, ["quality"]) if q.condition == "target"][
        -1
    ]
    if (release, name) == ("0.2.0", "carried"):  # its evidence was mixed with an earlier session's
        assert (now.trials, now.verdict) == (0, "calibrating")
        return
    assert (now.trials, now.auc) == (then.trials, then.auc)
    assert (now.verdict == "aligned") == (then.verdict == "aligned")
    assert {key: now.peak[key] for key in then.peak} == pytest.approx(then.peak, abs=0.002)
