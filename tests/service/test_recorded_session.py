"""The recording is the session: analysing it again, changing its settings, and resuming it."""

import csv
import errno
import json
import threading
from dataclasses import replace

import numpy as np
import pytest
import pyxdf
import yaml
from msgspec.structs import replace as replace_fields

from stream_realign import Controller, UserError, load_config
from stream_realign._adapters.files import appending, new_settings, session_log
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._adapters.lsl.outlets import EventOutlets
from stream_realign._core.settings import parse_config
from stream_realign._service.live import catch_up, opening, rescue
from stream_realign._service.live.opening import Start
from stream_realign._service.live.service import Service
from stream_realign._simulation import evoked
from stream_realign.messages import Quality, Score, Status, Template, Trial
from tests.rig import Player, marker_outlet, pylsl
from tests.sessions import changed, of, trials, values

SESSION = evoked.standard("mono", 4, 36, rate=125, spacing=2)
ZERO = SESSION.recording.stamps[0]
TIMES = [time - ZERO for time, _ in SESSION.recording.markers]


def with_window(config, low, high, **more):
    name, component = next(iter(config["align"]["components"].items()))
    components = {name: component | {"window": [low, high]}}
    return config | {"align": config["align"] | {"components": components}} | more


def table(folder, name="trials.tsv"):
    with (folder / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def assert_same_results(one, other, but=("source",)):
    for name in ("trials.tsv", "summary.tsv"):
        first, second = ([r | dict.fromkeys(but) for r in table(f, name)] for f in (one, other))
        assert first == second


def published(folder, topic):
    lines = (folder / "messages.jsonl").read_text("utf-8").splitlines()
    return [header for header in map(json.loads, lines) if header["topic"] == topic]


def analysed(commands, lab, source, config, name):
    (lab.folder / f"{name}.yaml").write_text(yaml.safe_dump(config))
    commands.run(
        "analyze", source, "--config", lab.folder / f"{name}.yaml", "--out", lab.folder / name
    )
    return lab.folder / name


def test_real_eeg_with_practice_a_pause_and_a_freeze_is_recorded_and_analysed_alike(
    lab, rig, commands, real_data
):
    eeg = read_recording(real_data / "eeglab-tutorial" / "eeglab_data.set")
    stimuli = [time + 1000 for time, label in eeg.markers if label == "square"]
    steering = {0: "practice", 10: "main", 30: "rest", 35: "go on", 70: "test"}
    markers = [(stimuli[n] - 0.3, label) for n, label in steering.items()]
    markers = sorted(markers + [(time, "square") for time in stimuli])
    eeg = replace(eeg, stamps=eeg.stamps + 1000, markers=markers, bad_spans=[])
    control = {"reset": ["main"], "pause": ["rest"], "unpause": ["go on"], "freeze": ["test"]}
    config = {
        "markers": {"block": ["practice", "main", "test"], "control": control},
        "conditions": {"target": ["square"]},
        "align": {"components": {"p3": {"window": [0.1, 0.7], "max_shift": 0.2}}},
    }
    rig.serve(config, markers=config["markers"] | {"name": f"{lab.name}-markers"})
    Player(lab, eeg).until()
    lab.trial(80)
    last = rig.stop()
    assert (last.frozen, last.paused, last.block, last.recording) == (True, False, "test", True)

    streams = {
        s["info"]["name"][0]: s
        for s in pyxdf.load_xdf(lab.out / "recording.xdf", dejitter_timestamps=False)[0]
    }
    np.testing.assert_array_equal(streams[lab.name]["time_series"], eeg.samples)
    np.testing.assert_array_equal(streams[lab.name]["time_stamps"], eeg.stamps)
    rows = table(lab.out)
    assert [row["block"] for row in rows] == ["practice"] * 10 + ["main"] * 60 + ["test"] * 10
    unlearned = [int(row["trial"]) for row in rows if row["learned"] == "False"]
    assert unlearned == [*range(31, 36), *range(71, 81)]
    assert table(lab.out, "summary.tsv")[0]["trials"] == "65"
    assert of(Template, lab.heard)[-1].trials == 55
    commands.run("analyze", lab.out, "--out", lab.folder / "again")
    assert_same_results(lab.out, lab.folder / "again", but=())

    write_xdf(source := lab.folder / "source.xdf", eeg)
    other = with_window(config, 0.2, 0.6)
    of_both = [analysed(commands, lab, p, other, f"of-{p.stem}") for p in (lab.out, source)]
    assert_same_results(*of_both)


def test_commands_act_by_the_markers_time_and_are_in_the_recording(lab, rig, commands):
    rig.serve(SESSION.config)
    player = Player(lab, SESSION.recording)
    for trial, command in ((4, "reset"), (10, "pause"), (13, "unpause"), (20, "freeze")):
        player.until(TIMES[trial - 1] + 0.3)  # its window is open
        giving = threading.Thread(target=getattr(player.control, command))
        giving.start()
        if command == "reset":
            player.wait(lambda _: rig.service._acquisition.session.steering.waiting)
        else:
            player.wait(
                lambda s, c=command: s.frozen if c == "freeze" else s.paused == (c == "pause")
            )
        player.until(TIMES[trial] - 0.1)
        giving.join()
    player.until()
    lab.trial(36)
    assert rig.stop().counts["uncounted"] == 3
    assert [t.trial for t in trials(lab.heard) if not t.counted] == [11, 12, 13]
    assert (of(Quality, lab.heard)[-1].trials, of(Template, lab.heard)[-1].trials) == (29, 13)
    assert_same_results(lab.out, analysed(commands, lab, lab.out, SESSION.config, "again"), but=())


@pytest.mark.parametrize("end", [0.3, 1.2])  # the open trial is cut already, or the last is open
def test_new_settings_hold_for_the_whole_session_and_each_marker_is_published_once(
    lab, rig, commands, end
):
    markers = [(time, "ab"[i % 3 > 0]) for i, (time, _) in enumerate(SESSION.recording.markers)]
    session = changed(SESSION, markers=markers)
    first = with_window(SESSION.config, 0.0, 0.7, conditions={"a": ["a"], "b": ["b"]})
    first["classify"] = {"target": "a", "other": "b"}
    second = with_window(first, 0.0, end)
    rig.serve(first)
    player = Player(lab, session.recording)
    reach = SESSION.config["align"]["components"]["response"]["max_shift"]
    player.until(TIMES[24] + reach + (0.6 if end < 0.7 else 1.0))
    for wrong, words in (
        ({"signal": {"channels": ["Cz"]}}, "Cz"),
        ({"signal": {"name": "another"}}, "--resume"),
        ({"markers": {"name": "another"}}, "No stream fits"),
        ({"conditions": {"a": ["A"], "b": ["B"]}}, "No marker matches"),
        ({"window": 1}, "Unknown key"),
    ):
        with pytest.raises(UserError, match=words):
            player.control.configure(second | wrong)
    player.control.configure(second)
    player.wait(lambda status: status.settings == 2)
    player.until()
    lab.trial(36)
    rig.stop()

    for kind in (Trial, Score):
        expected = [time for time, _ in markers]
        assert [message.time for message in of(kind, lab.heard)] == expected
        assert [header["time"] for header in published(lab.out, kind.topic)] == expected
    assert [trial.trial for trial in of(Trial, lab.heard)] == list(range(1, 37))
    assert of(Template, lab.heard)[-1].windows["response"][1] == pytest.approx(end, abs=0.02)
    again = analysed(commands, lab, lab.out, second, "again")
    assert_same_results(lab.out, again)
    later = session_log.read_trials(again)[25:]
    np.testing.assert_array_equal(values(trials(lab.heard)[25:]), values(later))
    assert load_config(lab.out / "config-1.yaml").align.components["response"].window[1] == 0.7
    assert not list(lab.out.glob("*edited*")) + list(lab.out.glob(".conf*"))


def test_another_stream_of_markers_can_be_left_out_and_no_number_is_given_twice(lab, rig):
    theirs = marker_outlet(f"{lab.name}-theirs", kind=lab.name)
    ours = marker_outlet(f"{lab.name}-ours", kind=lab.name)
    rig.serve(SESSION.config, markers={"type": lab.name})
    amplifier = rig.amplifier()
    rig.reading()
    for outlet, ago in ((ours, 1.2), (theirs, 1.1), (theirs, 1.0)):
        assert outlet.wait_for_consumers(60)
        outlet.push_sample(["stimulus"], pylsl.local_clock() - ago)
    lab.trial(3)
    sources = sorted(trial.source for trial in trials(lab.heard))
    assert sources == [f"{lab.name}-ours", *[f"{lab.name}-theirs"] * 2]
    config = SESSION.config | {"markers": {"name": f"{lab.name}-ours"}}
    Controller(lab.control).configure(config)
    lab.until(lambda m: isinstance(m, Status) and m.settings == 2)
    for outlet in (theirs, ours):
        outlet.push_sample(["stimulus"], pylsl.local_clock() - 1)
    assert lab.trial(4).source == f"{lab.name}-ours"
    amplifier.close()
    rig.stop()
    assert [(row["trial"], row["source"][-4:]) for row in table(lab.out)] == [
        ("1", "ours"),
        ("4", "ours"),
    ]


ALTERNATING = changed(SESSION, markers=[(ZERO + t, "ab"[i % 2]) for i, t in enumerate(TIMES)])
BOTH = SESSION.config | {"conditions": {"a": ["a"], "b": ["b"]}}
ONE = SESSION.config | {"conditions": {"a": ["a"]}}


@pytest.mark.parametrize(("first", "second", "before"), [(ONE, BOTH, 10), (BOTH, ONE, 19)])
def test_an_open_marker_that_only_one_config_uses_is_published(lab, rig, first, second, before):
    rig.serve(first)
    player = Player(lab, ALTERNATING.recording)
    player.until(TIMES[19] + 0.2)
    lab.trial(before)
    player.control.configure(second)
    player.wait(lambda status: status.settings == 2)
    player.until(TIMES[21] - 0.2)
    lab.trial(21)
    rig.stop()
    last = [(header["trial"], header["time"]) for header in published(lab.out, "trial")][-2:]
    assert last == [(20, ZERO + TIMES[19]), (21, ZERO + TIMES[20])]


def test_new_settings_outlast_a_refusal_and_the_session_keeps_its_numbers_and_amplifier(
    lab, rig, monkeypatch
):
    rig.serve(BOTH)
    player = Player(lab, ALTERNATING.recording)
    player.until(TIMES[12] - 0.2)
    lab.trial(12)
    refused = threading.Event()
    monkeypatch.setattr(catch_up.warm_up, "compile_kernels", lambda _: refused.wait(60))
    (lab.folder / "one.yaml").write_text(yaml.safe_dump(ONE))
    player.control.configure(lab.folder / "one.yaml")
    with pytest.raises(UserError, match="No marker matches"):
        player.control.configure(ONE | {"conditions": {"a": ["mistyped"]}})
    refused.set()
    player.wait(lambda status: status.settings == 2)
    rig.stop()
    (lab.out / "revised.jsonl").write_bytes(b"")
    settings = session_log.read_settings(lab.out)
    assert settings == replace_fields(
        load_config(lab.folder / "one.yaml"), publish=settings.publish
    )
    resumed = opening.resumed_session(settings, Start(lab.out, resume=True), "")
    assert (resumed.beginning.trials, resumed.signal["name"]) == (12, lab.name)
    first = parse_config(session_log.read_about(lab.out).first_config)
    again = opening.resumed_session(first, Start(lab.out, resume=True), "")
    assert (again.config.conditions, again.to_apply) == (settings.conditions, None)
    assert "still held" in again.warnings[-1]


def test_new_settings_do_not_replace_trials_that_the_recording_has_lost(lab, rig, commands):
    rig.serve(BOTH)
    player = Player(lab, ALTERNATING.recording)
    player.until(TIMES[12] - 0.2)
    lab.trial(12)
    rig.stop()
    del player
    recording = lab.out / "recording.xdf"
    whole = recording.read_bytes()
    middle = len(whole) // 2
    recording.write_bytes(whole[:middle] + bytes(4096) + whole[middle + 4096 :])
    rig.serve(ONE, Start(lab.out, resume=True))
    lab.until(lambda m: isinstance(m, Status) and "is damaged" in " ".join(m.warnings))
    last = rig.stop()
    assert (last.settings, "is damaged" in " ".join(last.warnings)) == (1, True)
    assert [row["status"] != "rejected" for row in table(lab.out)] == [True] * 12

    recording.unlink()
    with pytest.raises(UserError, match="not recorded from its start"):
        rig.serve(ONE, Start(lab.out, resume=True))
    rig.serve(BOTH, Start(lab.out, resume=True))
    player = Player(lab, ALTERNATING.recording)
    player.until(TIMES[1])
    lab.trial(13)
    rig.stop()
    assert "only a part of this session" in " ".join(read_recording(lab.out).notes)


def test_resuming_after_a_reboot_with_other_settings(lab, rig, commands, monkeypatch, tmp_path):
    pressed = [(time + 0.6, "press") for time, _ in SESSION.recording.markers]
    recording = replace(SESSION.recording, markers=sorted(SESSION.recording.markers + pressed))
    markers = {"name": f"{lab.name}-markers", "response": ["press"]}
    rig.serve(SESSION.config, markers=markers)
    Player(lab, recording).until(TIMES[18] - 0.2)
    lab.trial(18)
    rig.stop()

    unix_offset = opening.unix_offset
    monkeypatch.setattr(opening, "unix_offset", lambda: unix_offset() - 500)
    rig.serve(SESSION.config, Start(lab.out, resume=True), markers=markers | {"offset": 0.05})
    player = Player(lab, recording)  # the same times again
    player.wait(lambda status: status.settings == 2)
    player.until(TIMES[18] - 0.2)
    assert lab.trial(36).time == pytest.approx(ZERO + TIMES[17] + 0.05)
    assert "the service was down for" in " ".join(rig.stop().warnings)

    rows = table(lab.out)
    onsets = [float(row["onset"]) for row in rows]
    np.testing.assert_allclose(onsets, np.r_[TIMES[:18], np.add(TIMES[:18], 500)] + 0.05, atol=0.01)
    assert {row["response_time"][:4] for row in rows} <= {"0.55", "0.54"}
    final = np.array([float(row["response_latency_final"]) for row in rows])
    np.testing.assert_allclose(final[:18], final[18:], atol=0.01)
    config = yaml.safe_load(lab.config.read_text())
    again = table(analysed(commands, lab, lab.out, config, "again"))
    np.testing.assert_allclose(
        [float(r["response_latency_final"]) for r in again], final, atol=1e-4
    )


def test_a_resumed_session_keeps_its_model_and_a_second_service_is_refused(lab, rig, commands):
    earlier = analysed(commands, lab, lab.record(SESSION), SESSION.config, "earlier")
    rig.serve(SESSION.config, Start(lab.out, model=earlier, frozen=True))
    with pytest.raises(UserError, match="in use by a service"):
        Service(load_config(lab.config), Start(lab.out, resume=True), threading.Event())
    rig.stop()
    rig.serve(SESSION.config, Start(lab.out, resume=True))
    Player(lab, SESSION.recording).until(TIMES[5] - 0.2)
    lab.trial(5)
    assert rig.stop().frozen
    assert {(trial.status, trial.learned) for trial in trials(lab.heard)} == {("ok", False)}
    assert_same_results(lab.out, analysed(commands, lab, lab.out, SESSION.config, "again"), but=())


def test_without_a_recording_the_settings_cannot_change(lab, rig):
    rig.serve(SESSION.config, Start(lab.out, record=False))
    with pytest.raises(UserError, match="not recorded from its start"):
        Controller(lab.control).configure(SESSION.config)
    assert not rig.stop().recording
    assert not (lab.out / "recording.xdf").exists()
    with pytest.raises(UserError, match="not recorded from its start"):
        rig.serve(with_window(SESSION.config, 0, 0.4), Start(lab.out, resume=True))


def test_a_session_has_a_folder_by_default_which_is_rescued_from_a_full_disk(
    lab, commands, monkeypatch, capsys
):
    lab.configure(SESSION.config)
    (elsewhere := lab.folder / "home").mkdir()
    commands.start("run", "--config", lab.config)
    player = Player(lab, SESSION.recording)
    player.until(TIMES[10])
    assert player.wait(lambda status: status.disk_lasts).disk_lasts > 0
    flush = appending.AppendedFile.flush

    def fail(file):
        if file.unwritten and elsewhere not in file.path.resolve().parents:
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(file)

    monkeypatch.setattr(appending.AppendedFile, "flush", fail)
    monkeypatch.setattr(rescue.Path, "cwd", lambda: elsewhere)
    player.until()
    lab.trial(36)
    assert "No space left" in " ".join(player.wait(lambda status: status.warnings).warnings)
    commands.finish()
    (saved,) = elsewhere.glob("session-20*-rescued-1")
    assert f"the whole session is in {saved}" in capsys.readouterr().err
    assert len(table(saved)) == 36
    np.testing.assert_array_equal(read_recording(saved).samples, SESSION.recording.samples)


def test_the_final_analysis_waits_for_the_end(lab, rig):
    rig.serve(SESSION.config)
    player = Player(lab, SESSION.recording)
    player.until(TIMES[12] - 0.2)
    player.signal = None
    lab.state("stalled")
    rig.service._worker.call(lambda: None).result()
    assert len(player.control.fetch("quality")) == 12
    rig.stop()
    assert len(of(Quality, lab.heard)) == 13


def test_each_session_has_its_own_source_id(lab):
    offered = [EventOutlets(lab.name, ["trial"], session) for session in ("one", "two")]
    found = pylsl.resolve_byprop("name", lab.name, len(offered), 60)
    assert len({stream.source_id() for stream in found}) == 2


def test_report_lists_the_settings_that_were_used_and_finishes_an_exchange(lab, commands, capsys):
    out = analysed(commands, lab, lab.record(SESSION), SESSION.config, "first")
    other = analysed(
        commands, lab, lab.record(SESSION), with_window(SESSION.config, 0.01, 0.43), "new"
    )
    (out / "config.yaml").write_bytes((other / "config.yaml").read_bytes())
    commands.run("report", out)
    assert "config.yaml has been edited" in capsys.readouterr().err
    assert "0.43" not in yaml.safe_dump(session_log.read_about(out).config)

    expected = table(other, "summary.tsv")
    about = json.loads((other / "session.json").read_bytes())
    (other / "session.json").write_text(json.dumps(about | {"settings": 2}))
    other.rename(out / new_settings.BEING_MADE)
    new_settings.declare_complete(out)  # and then the power fails
    commands.run("report", out)
    assert table(out, "summary.tsv") == expected
    assert "[0.01, 0.43]" in (out / "report.html").read_text("utf-8")
