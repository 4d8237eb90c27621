import json
import threading
import uuid

import mne
import numpy as np
import pytest

from stream_realign import UserError, load_config
from stream_realign._adapters.lsl import inlets
from stream_realign._adapters.lsl.library import lsl
from stream_realign._cli import contents
from tests.raws import p3, recorded
from tests.xdf_files import SAMPLES, STAMPS, TIMES, amplifier, markers, stream, write

pytestmark = pytest.mark.usefixtures("in_folder")


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draft(commands, *arguments):
    commands.run("inspect", *arguments, "--write-config", "draft.yaml")
    return load_config("draft.yaml")


def trials(commands, path):
    commands.run("analyze", path, "--config", "draft.yaml", "--out", "out")
    messages = map(json.loads, (path.parent / "out" / "messages.jsonl").read_bytes().splitlines())
    return [message["status"] for message in messages if message["topic"] == "trial"]


def test_the_draft_names_the_eeg_its_stamps_and_what_it_leaves_out(commands, tmp_path):
    desc = "".join(
        f"<channel><label>{name}</label></channel>" for name in ("Cz", "Pz", "VEOG", "4")
    )
    values = np.c_[SAMPLES, np.arange(1000.0)]
    label = 'a: "b" #\x85\U0001f600'
    path = write(
        tmp_path / "a.xdf",
        stream("Muse", "GYRO", 500, np.ones((99, 9)), STAMPS[:99]),
        stream("Muse", "EEG", 100, values, 1000 * STAMPS, desc=desc),
        markers(np.r_[TIMES, TIMES + 0.1], b"trial-begin"),
        markers(TIMES, label.encode()),
    )
    config = draft(commands, path)
    assert (config.signal.type, config.signal.time_unit) == ("EEG", "ms")
    assert (config.signal.exclude, list(config.conditions.values())) == (["VEOG", "4"], [[label]])
    assert trials(commands, path) == ["calibrating"] * 8


def test_the_draft_tells_amplifiers_apart_and_finds_trigger_channels(commands, tmp_path):
    desc = "<channel/>" * 3 + "".join(f"<channel><label>Trig{i}</label></channel>" for i in (1, 2))
    pulses = 3.0 * (np.arange(1000)[:, None] % [400, 200] == 50)
    ours = stream("amp", "EEG", 100, np.c_[SAMPLES, pulses], STAMPS, source="ours", desc=desc)
    config = draft(commands, path := write(tmp_path / "a.xdf", amplifier(source="theirs"), ours))
    assert (config.signal.source_id, config.markers.channel) == ("ours", ["Trig1", "Trig2"])
    assert (config.conditions, len(trials(commands, path))) == ({"3": ["3"]}, 5)


def test_a_file_without_a_signal_is_listed_but_gets_no_draft(commands, tmp_path, capsys):
    path = write(tmp_path / "a.xdf", stream("tracker", "Gaze", 0, SAMPLES, STAMPS), markers())
    commands.run("inspect", path)
    assert "8  go" in capsys.readouterr().out
    with pytest.raises(UserError, match="no config is written"):
        draft(commands, path)
    assert not (tmp_path / "draft.yaml").exists()


def test_a_config_needs_no_conditions_and_its_settings_stay(commands, tmp_path):
    np.savetxt("a.csv", SAMPLES, delimiter=",")
    (tmp_path / "e.tsv").write_text("onset\tword\n1\tgo\n")
    (tmp_path / "c.yaml").write_text("signal: {rate: 100}\nmarkers: {file: e.tsv, column: word}")
    config = draft(commands, "a.csv", "--config", "c.yaml")
    assert (config.signal.rate, config.markers.column, config.conditions) == (
        100,
        "word",
        {"go": ["go"]},
    )


def test_the_window_fits_a_file_of_short_epochs(commands, tmp_path):
    data = 1e-5 * SAMPLES[:, :2].T.reshape(2, 5, 200)[:, :, :61].transpose(1, 0, 2)
    epochs = mne.EpochsArray(data, mne.create_info(2, 100, "eeg"), tmin=-0.1, verbose="error")
    epochs.save(path := tmp_path / "a-epo.fif", verbose="error")
    draft(commands, path)
    assert trials(commands, path) == ["calibrating"] * 5


def test_a_live_draft_takes_the_eeg_and_judges_its_channels(commands, monkeypatch):
    pylsl, name, done = lsl(), uuid.uuid4().hex, threading.Event()
    kinds = [("PPG", 6, 640), ("EEG", 4, 100), ("Gaze", 2, 0), ("Markers", 1, 0)]
    outlets = [pylsl.StreamOutlet(pylsl.StreamInfo(name, *kind, "float32", name)) for kind in kinds]
    found = [inlets.describe(info) for info in pylsl.resolve_byprop("name", name, 4, 30)]
    monkeypatch.setattr(inlets, "resolve", lambda wait: found)
    monkeypatch.setattr(contents, "_LISTEN", 0.3)

    def send():
        while not done.wait(0.01):
            if outlets[1].have_consumers():
                return outlets[1].push_chunk(
                    np.c_[SAMPLES, range(1000)].tolist(), (1.7e9 + STAMPS).tolist()
                )
        return None

    (sender := threading.Thread(target=send)).start()
    try:
        config = draft(commands)
    finally:
        done.set()
        sender.join()
    assert (config.signal.type, config.signal.clock, config.signal.exclude) == (
        "EEG",
        "unix",
        ["ch4"],
    )
    assert config.markers.name == name


@pytest.mark.parametrize("name", ["sensor_09-07-25.xdf", "sensor_29-08-25.xdf"])
def test_a_headset_with_unlabelled_sensors(name, real_data, commands):
    excluded = draft(commands, real_data / "photodiode" / name).signal.exclude
    assert [int(name.lstrip("chUnkow")) for name in excluded] == list(range(9, 18))


def test_a_plain_folder_is_listed_and_its_first_recording_drafted(commands, tmp_path, capsys):
    for name in ("anna", "ben"):
        recorded([p3()] * 3).save(tmp_path / f"{name}_raw.fif", verbose="error")
    for other in ("notes.txt", "anna-eve.fif", "anna_raw-1.fif"):
        (tmp_path / other).touch()
    assert draft(commands, tmp_path).conditions == {"go": ["go"]}
    assert "anna: 1 run\nben: 1 run\n" in capsys.readouterr().out


def test_a_live_draft_lists_the_labels_that_a_stream_declares(commands, monkeypatch, tmp_path):
    pylsl, name = lsl(), uuid.uuid4().hex
    info = pylsl.StreamInfo(name, "annotations", 2, 0, "double64", name)
    info.set_channel_labels(["rt", "square"])
    outlet = pylsl.StreamOutlet(info)
    found = [inlets.describe(info) for info in pylsl.resolve_byprop("name", name, 1, 30)]
    monkeypatch.setattr(inlets, "resolve", lambda wait: found)
    assert draft(commands).conditions == {"square": ["square"]}
    assert '# "rt": ["rt"]' in (tmp_path / "draft.yaml").read_text()
    del outlet


def test_the_two_ways_to_write_an_accent_are_one_marker(commands, tmp_path):
    one, two = "caf\u00e9", "cafe\u0301"
    sent = [(TIMES, one), (TIMES, two), (TIMES[:2] + 0.1, two)]  # the second repeats the first
    streams = [markers(times, label.encode()) for times, label in sent]
    config = draft(commands, path := write(tmp_path / "a.xdf", amplifier(), *streams))
    assert config.conditions == {one: [one]}
    assert two not in (tmp_path / "draft.yaml").read_text("utf-8")
    assert len(trials(commands, path)) == len(TIMES) + 2
