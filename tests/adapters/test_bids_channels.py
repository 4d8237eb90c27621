"""What is said when a BIDS table gives a channel no status or no position."""

import pytest

from stream_realign._adapters.files.recordings import read_recording
from tests.adapters.test_formats import make_raw, quiet  # noqa: F401

CZ = "name\tx\ty\tz\nCz\t0\t0.01\t0.09\n"


def read(folder, **tables):
    make_raw().save(folder / "sub-1_task-a_eeg.fif")
    for name, text in tables.items():
        (folder / f"sub-1_{name}.tsv").write_text(text)
    return read_recording(folder / "sub-1_task-a_eeg.fif")


@pytest.mark.parametrize(
    ("table", "placed", "note"),
    [
        (CZ, ["Cz"], "gives no position for 'Pz'"),
        (CZ + "P z\t0\t-0.05\t0.07\n", ["Cz"], "gives no position for 'Pz'"),
        (CZ + "Pz\t\t-0.05\t0.07\n", ["Cz"], "gives no position for 'Pz'"),
        (CZ + "Pz\tinf\t-0.05\t0.07\n", ["Cz"], "gives no position for 'Pz'"),
        (CZ + "Pz\t0\t-0.0", ["Cz"], "its last line, 3, is cut short"),
        (CZ + "Pz\t0\t(0.05)\t0.07\n", [], "'(0.05)' is not a number"),
        ("name\tx\ty\tz\n", [], "gives no position for 'Cz', 'Pz'"),
        ("name\tx\ty\tz\n\t0\t0.01\t0.09\n", [], "gives no position for 'Cz', 'Pz'"),
        (CZ.replace("name", "label"), [], "has no column 'name'"),
        ("name\tx\ty\nCz\t0\t0.01\n", [], "has no column 'z'"),
    ],
)
def test_an_electrode_that_loses_its_position_is_named(tmp_path, table, placed, note):
    recording = read(tmp_path, electrodes=table)
    assert [channel.name for channel in recording.described if channel.position] == placed
    assert note in " ".join(recording.notes)


@pytest.mark.parametrize(
    "rows", ["PZ\t0\t-0.05\t0.07\nREF\t0\t0.05\t0.07\n", "Pz\tn/a\tn/a\tn/a\n", "Pz\t0\t0\t0\n"]
)
def test_a_reference_an_eye_channel_and_an_unmeasured_position_need_no_warning(tmp_path, rows):
    recording = read(tmp_path, electrodes=CZ + rows)
    assert recording.described[0].position == (0, 0.01, 0.09)
    assert not recording.notes


@pytest.mark.parametrize(
    ("table", "note"),
    [
        ("name\ttype\tstatus\n", "does not list 'Cz', 'Pz'"),
        ("name\ttype\tstatus\nCz\tEEG\tgood\n", "does not list 'Pz'"),
        ("name\ttype\tstatus\nCz\tEEG\tgood\nPz\tEE", "its last line, 3, is cut short"),
        ("label\ttype\tstatus\tlow_cutoff\nCz\tEEG\tbad\t0.1\n", "has no column 'name'"),
    ],
)
def test_a_channel_that_loses_its_status_is_named(tmp_path, table, note):
    recording = read(tmp_path, channels=table)
    assert not any(channel.bad for channel in recording.described)
    assert note in " ".join(recording.notes)
