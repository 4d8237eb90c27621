"""Whole sessions of the service. What must be killed has a process of its own."""

import json
import signal
import sys

import numpy as np
import pytest

from stream_realign import Controller, Subscriber, UserError
from stream_realign._adapters.files.session_log import read_journal, read_messages, read_trials
from stream_realign._adapters.lsl.inlets import Inlet, resolve
from stream_realign._base.state import from_array
from stream_realign._core.migrations import load_model
from stream_realign._service.live.connector import Connector
from stream_realign._service.live.opening import Start
from stream_realign._simulation import ecog, evoked
from stream_realign.config import Signal
from stream_realign.messages import Detection, Onset, Quality, Template, Trial
from tests.processes import command
from tests.sessions import (
    changed,
    of,
    public,
    push,
    reduction,
    rejected,
    run,
    running_and_final,
    trials,
    values,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these send POSIX signals")
SESSION = evoked.standard("mono", 4, 40, rate=250, spacing=2)
OUTLET = """
import sys, pylsl
name, source, kind = sys.argv[1:]
outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 2, 100, kind, source))
print("up", flush=True)
sys.stdin.read()
"""
ODD_LAB = """
import sys, time, numpy as np, pylsl
name = sys.argv[1]
info = pylsl.StreamInfo(name, "eeg", 2, 250, "int16", name)
info.desc().append_child("channels").append_child("channel").append_child_value("label", "lonely")
signal = pylsl.StreamOutlet(info)
markers = pylsl.StreamOutlet(pylsl.StreamInfo(name + "-markers", "Markers", 1, 100, "string", name))
assert signal.wait_for_consumers(90) and markers.wait_for_consumers(90)
now, unix = pylsl.local_clock(), time.time()
for label, after in ((b"caf\\xe9", 2.0), (b"1.0", 2.013), (b"other", 3)):
    markers.push_sample([label], 1000 * (unix + after))
samples = np.random.default_rng(0).integers(-999, 999, (1500, 2))
signal.push_chunk(samples, (now + np.arange(1500) / 250).tolist())
print(now, flush=True)
sys.stdin.read()
"""


def visible(name):
    return next(stream for _ in range(30) for stream in resolve() if stream.name == name)


def outlet(lab, source="a"):
    process = lab.start("-c", OUTLET, lab.name, source, "float32", program=[sys.executable])
    assert process.stdout.readline() == "up\n"
    return process


@pytest.mark.thorough
def test_real_eeg_live_equals_analyze(lab, commands, real_data):
    file = real_data / "eeglab-tutorial" / "eeglab_data.set"
    align = {"components": {"p3": {"window": [0.1, 0.7], "max_shift": 0.2}}}
    lab.configure({"conditions": {"target": ["square"]}, "align": align})
    listener = lab.start(
        "listen", "--config", lab.config, "--topic", "trial", "--json", "--history", "--count", 80
    )
    replay = lab.start("replay", file, "--speed", 50, "--config", lab.config, "--local")
    commands.run("analyze", file, "--config", lab.config, "--out", lab.folder / "offline")
    commands.start("run", "--config", lab.config, "--out", lab.out)
    printed = [json.loads(line) for line in listener.communicate()[0].splitlines()]
    assert replay.wait() == 0
    commands.finish()
    lab.state("stopped")
    offline = values(read_trials(lab.folder / "offline"), "p3")
    assert np.isfinite(offline).sum() == 72
    live = np.array([trial["components"]["p3"]["latency"] for trial in printed], float)
    np.testing.assert_allclose(live, offline, atol=1e-5)
    assert of(Template, lab.heard)[-1].arrays["realigned"].shape == (1, 30, 40)  # less EOG
    for last in running_and_final(Quality, lab.heard):
        assert (last.tested_at, last.verdict) == (80, "aligned")


def test_a_session_from_waiting_to_ctrl_c(lab):
    session = ecog.ecog(8, 2, 16, rate=500, window=0.5)
    align = {"components": {"p3": {"window": [0, 0.4], "max_shift": 0.1}}}
    lab.configure(session.config, align=align, publish={"lsl": f"{lab.name}-latencies"})
    service = lab.serve()
    lab.warning("waiting for the signal stream")
    recorder = Inlet(visible(f"{lab.name}-latencies"))
    recorder.open()
    lab.replay(session, speed=20)
    lab.trial(16)
    with Subscriber(lab.address, ["template"]) as late:
        assert late.receive(10).trials >= 15
    first = json.loads(recorder.pull(10).values[0, 0])
    assert (first["trial"], first["time"]) == (1, trials(lab.heard)[0].time)
    service.send_signal(signal.SIGINT)
    assert service.wait() == 0
    lab.state("stopped")

    assert read_trials(lab.out) == trials(lab.heard)
    assert [m.seq for m in read_messages(lab.out, ["onset"])] == [
        m.seq for m in of(Onset, lab.heard)
    ]
    expected = of(Onset, run(session))
    assert [(o.channel, o.trial) for o in of(Onset, lab.heard)] == [
        (o.channel, o.trial) for o in expected
    ]
    assert len((lab.out / "trials.tsv").read_text().splitlines()) == 17
    assert {"report.html", "model.npz", "config.yaml"} <= {path.name for path in lab.out.iterdir()}
    assert "already exists" in command("run", "--config", lab.config, "--out", lab.out).stderr


def test_scores_and_early_estimates_are_as_from_a_file_on_the_wire_and_in_the_log(
    lab, rig, commands
):
    labels = ["easy", "hard", "other", "flash"]
    long = evoked.standard("mono", 4, 80, rate=125, spacing=2)
    markers = [(when, labels[i % 4]) for i, (when, _) in enumerate(long.recording.markers)]
    config = {
        "conditions": {label: [label] for label in labels[:3]},
        "align": long.config["align"] | {"early": True, "contrasts": [labels[:2]]},
        "classify": {"target": "easy", "other": "other", "unknown": ["flash"]},
    }
    session = changed(long, config, markers=markers)
    rig.serve(session.config)
    commands.start("replay", lab.record(session), "--speed", 60)
    lab.until(lambda m: m.topic == "score" and m.seq == 60)
    rig.stop()
    from_file = run(session)
    for topic in ("score", "early", "contrast"):
        heard, expected = ([m for m in ms if m.topic == topic] for ms in (lab.heard, from_file))
        assert heard == list(read_messages(lab.out, [topic]))
        assert len(heard) == len(expected) > 0, topic


def test_a_source_that_dies_returns_and_then_changes(lab, rig):
    rig.serve(SESSION.config)
    source = lab.replay(SESSION, speed=20)
    lab.trial(15)
    source.kill()
    before = lab.state("stalled").counts["trials"]
    source = lab.replay(SESSION)
    lab.trial(before + 40)
    assert "calibrating" not in {trial.status for trial in trials(lab.heard)[8:]}
    source.kill()
    lab.replay(SESSION, channels=["Cz"])
    note = " ".join(lab.warning("came back changed").warnings)
    assert "missing here: 'ch1'; new here: 'Cz'" in note
    lab.trial(before + 80)
    rig.stop()
    assert [trial.trial for trial in trials(lab.heard)] == list(range(1, before + 81))
    assert trials(lab.heard)[before + 40].status == "calibrating"
    assert from_array(load_model(lab.out / "model-old-1.npz")["versions"])["stimulus"] >= 54


def test_a_source_that_comes_back_changed_starts_from_the_loaded_model_again(lab, rig, tmp_path):
    push(engine := public(SESSION), SESSION.recording)
    engine.save(model := tmp_path / "earlier.npz")
    rig.serve(SESSION.config, Start(lab.out, model=model))
    source = lab.replay(SESSION, speed=20)
    lab.trial(2)
    source.kill()
    before = lab.state("stalled").counts["trials"]
    lab.replay(SESSION, channels=["CH1"])
    lab.warning("came back changed")
    lab.trial(before + 3)
    assert "calibrating" not in {trial.status for trial in trials(lab.heard)}


def test_a_replay_is_stamped_as_the_config_expects(lab, rig, commands):
    signal = {"name": lab.name, "clock": "unix"}
    rig.serve(SESSION.config, signal=signal, markers={"type": "Markers", "time_unit": "ms"})
    markers = [(1000 * time, label) for time, label in SESSION.recording.markers]
    file = lab.record(SESSION, markers=markers)
    commands.start("replay", file, "--speed", 40, "--config", lab.config)
    lab.trial(40)
    assert not rejected(lab.heard)
    assert reduction(lab.heard, SESSION) > 0.85


def test_a_source_that_freezes_is_stalled_and_then_goes_on(lab, rig):
    rig.serve(SESSION.config)
    source = lab.replay(SESSION, speed=20)
    lab.trial(10)
    source.send_signal(signal.SIGSTOP)
    assert lab.warning("sends no samples").state == "stalled"
    source.send_signal(signal.SIGCONT)
    lab.trial(40)
    rig.stop()
    assert not rejected(lab.heard)


def test_the_loop_seam_is_a_gap_and_the_model_is_kept(lab, rig, commands):
    rig.serve(SESSION.config)
    markers = [*SESSION.recording.markers, (SESSION.recording.stamps[-1] - 0.1, "stimulus")]
    commands.start("replay", lab.record(SESSION, markers=markers), "--speed", 60, "--loop")
    assert lab.trial(45).status == "ok"
    assert rejected(lab.heard) == {41: "the signal has a gap in the window"}


def test_a_stream_with_no_samples_is_stalled(lab, rig):
    outlet(lab)
    rig.serve(SESSION.config)
    assert lab.warning("sends no samples").state == "stalled"


def test_two_streams_with_one_name_are_listed(lab, commands):
    lab.configure(SESSION.config)
    outlet(lab, "first")
    outlet(lab, "second")
    with pytest.raises(UserError) as refusal:
        commands.run("run", "--config", lab.config, "--out", lab.out)
    error = str(refusal.value)
    assert all(words in error for words in ("'first'", "'second'", "signal.source_id"))
    assert not lab.out.exists()


def test_integers_partial_labels_odd_bytes_and_unix_milliseconds(lab, rig):
    markers = {"name": f"{lab.name}-markers", "clock": "unix", "time_unit": "ms"}
    rig.serve(SESSION.config, markers=markers, conditions={"a": ["café", 1]})
    start = float(lab.start("-c", ODD_LAB, lab.name, program=[sys.executable]).stdout.readline())
    lab.trial(2)
    first, second = trials(lab.heard)
    assert [(t.marker, t.status) for t in (first, second)] == [
        ("café", "calibrating"),
        ("1", "calibrating"),
    ]
    assert (first.time - start, second.time - first.time) == (
        pytest.approx(2, abs=0.05),
        pytest.approx(0.013, abs=1e-5),
    )
    assert lab.until(lambda m: getattr(m, "unmatched", None)).unmatched == {"other": 1}
    assert of(Template, lab.heard)[-1].channels == ["ch1", "ch2"]


def test_clock_offsets_that_never_arrive_end_in_a_bounded_wait_and_a_warning(lab):
    source = outlet(lab)
    connector = Connector(Signal(name=lab.name))
    connector.inlet = inlet = Inlet(visible(lab.name))
    source.send_signal(signal.SIGSTOP)
    inlet.synchronise(timeout=0.5)
    assert "no clock offset has come" in connector.warnings()[-1]
    source.send_signal(signal.SIGCONT)
    inlet.synchronise(timeout=20)
    assert "offset" not in " ".join(connector.warnings())


def test_resume_after_kill_keeps_the_count_and_the_reference(lab, commands):
    lab.configure(SESSION.config)
    service, source = lab.serve(), lab.replay(SESSION, speed=15)
    lab.trial(32)
    service.kill()
    source.kill()
    service.wait()
    before = max(entry.trial for entry in read_journal(lab.out)) + 1  # one more, left open
    with (lab.out / "messages.jsonl").open("a") as file:
        file.write('{"topic":"trial","sch')
    with (lab.out / "journal.jsonl").open("a") as file:
        print("\n" + json.dumps({"trial": before, "marker": ["stimulus", "x", 1.0]}), file=file)
    commands.run("report", lab.out)
    commands.start("run", "--resume", lab.out)
    commands.start("replay", lab.record(SESSION), "--speed", 40)
    lab.trial(before + 40)
    commands.finish()
    logged = read_trials(lab.out)
    assert [trial.trial for trial in logged] == list(range(1, len(logged) + 1))
    assert logged[before - 1].reason == "the service was down during the window"
    np.testing.assert_allclose(values(logged[-40:])[8:19], values(logged)[8:19], atol=0.008)


def test_control_and_a_frozen_model_in_a_new_session(lab, rig, commands):
    rig.serve(SESSION.config)
    control, source = Controller(lab.control), lab.replay(SESSION)
    lab.trial(40)
    source.kill()
    saved = command("control", "save", "--config", lab.config).stdout.removeprefix("Saved ").strip()
    assert [trial.seq for trial in control.fetch("trial", 37)] == [38, 39, 40]
    control.freeze()
    assert control.status().frozen
    with pytest.raises(UserError, match="no condition 'x'"):
        control.reset("x")
    control.reset()
    assert lab.until(lambda m: isinstance(m, Template) and not m.trials).anchors == {}
    rig.stop()

    lab.heard.clear()
    later = evoked.standard("mono", 4, 25, seed=1, rate=250, spacing=2)
    commands.start("run", "--config", lab.config, "--model", saved, "--frozen")
    commands.start("replay", lab.record(later), "--speed", 40)
    lab.trial(25)
    commands.finish()
    lab.state("stopped")
    assert reduction(lab.heard, later, start=0) > 0.85
    assert {template.trials for template in of(Template, lab.heard)} == {40}


def test_detect_runs_beside_the_service(lab, rig, commands):
    rig.serve(SESSION.config)
    detections = lab.enter_context(Subscriber(lab.spare, ["detection"]))
    commands.start("detect", "--config", lab.config, "--publish", lab.spare)
    commands.start("replay", lab.record(SESSION), "--speed", 15, "--loop")
    found = [detections.receive(60) for _ in range(15)]
    lab.until(lambda m: isinstance(m, Trial) and m.time > found[-1].time)
    moments = np.array([t.time for t in trials(lab.heard)]) + values(lab.heard)
    assert all(isinstance(detection, Detection) for detection in found)
    assert np.median([np.nanmin(np.abs(moments - detection.time)) for detection in found]) < 0.05
    assert len({detection.version for detection in found}) > 5
