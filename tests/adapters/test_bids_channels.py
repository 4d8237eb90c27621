"""What is said when a BIDS table gives a channel no type, no status or no position."""

import json

import mne
import pytest

from stream_realign._adapters.files.recordings import read_recording
from tests.adapters.test_formats import make_raw, quiet  # noqa: F401

CZ = "name\tx\ty\tz\nCz\t0\t0.01\t0.09\n"
PZ = "Pz\t0\t-0.05\t0.07\n"
GOOD = "name\ttype\tstatus\nCz\tEEG\tgood\n"


def read(folder, raw=None, system=None, **tables):
    (raw or make_raw()).save(folder / "sub-1_task-a_eeg.fif")
    for name, text in tables.items():
        (folder / f"sub-1_{name}.tsv").write_text(text)
    if system:
        (folder / "sub-1_coordsystem.json").write_text(json.dumps(system))
    return read_recording(folder / "sub-1_task-a_eeg.fif")


def placed(recording):
    return [channel.name for channel in recording.described if channel.position]


@pytest.mark.parametrize(
    ("table", "names", "note"),
    [
        (CZ, ["Cz"], "gives no position for 'Pz'"),
        (CZ + "P z\t0\t-0.05\t0.07\n", ["Cz"], "It lists 'P z', which the signal lacks"),
        (CZ + "Pz\t\t-0.05\t0.07\n", ["Cz"], "gives no position for 'Pz'"),
        (CZ + "Pz\tinf\t-0.05\t0.07\n", ["Cz"], "gives no position for 'Pz'"),
        (CZ + "Pz\t0\t-0.0", ["Cz"], "its last line, 3, is cut short"),
        (CZ + "Pz\t0\t(0.05)\t0.07\n", [], "'(0.05)' is not a number"),
        (CZ + PZ + "CZ\t0.05\t0\t0.07\n", ["Pz"], "gives 'Cz' several positions"),
        ("name\tx\ty\tz\n", [], "gives no position for 'Cz', 'Pz'"),
        ("name\tx\ty\tz\n\t0\t0.01\t0.09\n", [], "gives no position for 'Cz', 'Pz'"),
        (CZ.replace("name", "label"), [], "has no column 'name'"),
        ("name\tx\ty\nCz\t0\t0.01\n", [], "has no column 'z'"),
    ],
)
def test_an_electrode_that_loses_its_position_is_named(tmp_path, table, names, note):
    recording = read(tmp_path, electrodes=table)
    assert placed(recording) == names
    assert note in " ".join(recording.notes)


def test_an_electrode_that_keeps_the_position_in_its_own_file_is_named(tmp_path):
    montage = mne.channels.make_dig_montage(
        {"Cz": (0, 0, 0.1), "Pz": (0, -0.06, 0.08)}, coord_frame="head"
    )
    recording = read(tmp_path, make_raw().set_montage(montage), electrodes=CZ)
    assert placed(recording) == ["Cz", "Pz"]
    assert "gives no position for 'Pz'" in " ".join(recording.notes)


def test_an_electrode_of_unknown_type_is_named(tmp_path):
    path = tmp_path / "sub-1_task-a_eeg.csv"
    path.write_text("time,Cz,Pz\n" + "".join(f"{i / 100},{i % 7},{i % 5}\n" for i in range(200)))
    (tmp_path / "sub-1_electrodes.tsv").write_text(CZ)
    assert "gives no position for 'Pz'" in " ".join(read_recording(path).notes)


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("Pz", PZ.upper() + "REF\t0\t0.05\t0.07\n"),
        ("Pz", PZ + PZ),
        ("Pz", "Pz\tn/a\tn/a\tn/a\n"),
        ("Pz", "Pz\t0\t0\t0\n"),
        ("Pz", PZ + "Pz\tn/a\tn/a\tn/a\n"),
        ("Cz-Pz", PZ.upper()),
        ("A-1-Cz", PZ.replace("Pz", "A-1")),
        ("EXG1", ""),
    ],
)
def test_a_valid_table_of_positions_needs_no_warning(tmp_path, name, rows):
    recording = read(tmp_path, make_raw().rename_channels({"Pz": name}), electrodes=CZ + rows)
    assert recording.described[0].position == (0, 0.01, 0.09)
    assert not recording.notes


@pytest.mark.parametrize(
    ("unit", "table", "note"),
    [
        ("m", "name\tx\ty\tz\nCz\t0\t0\t90\n", "90 m from the origin"),
        ("cm", "name\tx\ty\tz\nCz\t0\t0\t90\n", "0.9 m from the origin"),
        ("mm", CZ, "9.06e-05 m from the origin"),
        ("pixels", CZ, "coordsystem.json says that they are pixels"),
    ],
)
def test_positions_that_fit_no_head_are_not_used(tmp_path, unit, table, note):
    recording = read(tmp_path, system={"EEGCoordinateUnits": unit}, electrodes=table)
    assert not placed(recording)
    assert note in " ".join(recording.notes)


@pytest.mark.parametrize(("name", "unit"), [("CTF", "cm"), ("ctf", "CM"), (" CTF ", "cm ")])
def test_a_coordinate_system_is_known_in_any_letter_case(tmp_path, name, unit):
    system = {"EEGCoordinateSystem": name, "EEGCoordinateUnits": unit}
    recording = read(tmp_path, system=system, electrodes="name\tx\ty\tz\nCz\t2\t1\t20\n")
    assert recording.described[0].position == (-0.01, 0.02, 0.2)


def test_landmarks_that_were_not_measured_are_ignored(tmp_path):
    system = {
        "AnatomicalLandmarkCoordinates": {name: [0, 0, 0] for name in ("NAS", "LPA", "RPA")},
        "AnatomicalLandmarkCoordinateUnits": "m",
    }
    assert placed(read(tmp_path, system=system, electrodes=CZ + PZ)) == ["Cz", "Pz"]


def test_the_next_table_of_positions_stands_in_for_one_that_cannot_be_used(tmp_path):
    tables = {"space-A_electrodes": "name\tx\ty\nCz\t3\t4\n", "space-B_electrodes": CZ + PZ}
    assert placed(read(tmp_path, **tables)) == ["Cz", "Pz"]


@pytest.mark.parametrize(
    ("table", "note"),
    [
        ("name\ttype\tstatus\n", "does not list 'Cz', 'Pz'"),
        (GOOD, "does not list 'Pz'"),
        (GOOD + "Pz\tEE", "its last line, 3, is cut short"),
        (GOOD + "Pz\tEEG\tba", "does not mark 'Pz' as bad"),
        (GOOD + "Pz\tEEG\tnoisy\n", "does not mark 'Pz' as bad"),
        ("name\ttype\tstaus\nCz\tEEG\tgood\nPz\tEEG\tbad\n", "does not mark 'Pz' as bad"),
        ("name\tunits\tstatus\twhy\nPz\tbad\tn/a\nCz\tV\tgood\tn/a\n", "does not mark 'Pz' as bad"),
        (GOOD.replace("name", "label"), "has no column 'name'"),
        ("Channels\n" + GOOD.replace("name", "label"), "has no column 'name'"),
    ],
)
def test_a_channel_that_loses_its_status_is_named(tmp_path, table, note):
    recording = read(tmp_path, channels=table)
    assert not any(channel.bad for channel in recording.described)
    assert note in " ".join(recording.notes)


def test_a_reference_named_bad_needs_no_warning(tmp_path):
    raw = make_raw().rename_channels({"Pz": "BAD"})
    assert not read(tmp_path, raw, channels=GOOD + "BAD\tREF\tgood\n", electrodes=CZ).notes


def test_runs_that_disagree_on_what_a_channel_records_are_named(tmp_path):
    folder = tmp_path / "sub-1" / "eeg"
    folder.mkdir(parents=True)
    for run, kind in enumerate(["EEG", "EOG"], 1):
        make_raw().save(folder / f"sub-1_task-a_run-{run}_eeg.fif")
        table = folder / f"sub-1_task-a_run-{run}_channels.tsv"
        table.write_text(f"{GOOD}Pz\t{kind}\tn/a\n")
    recording = read_recording(tmp_path)
    assert recording.described[1].type == "EEG"
    assert recording.notes == [
        "the recordings give different types to 'Pz'; those of the first recording are used"
    ]
