"""Fetching the public recordings, from a server on this machine."""

import hashlib
import io
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest

from tools import datasets

SET, SERIES = b"a recording", np.array([1.5, -2.1, 3], "<f4")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a plain file and a table where two datasets lie, and return the first."""
    plain = tmp_path / "host/sccn/eeglab/HEAD/sample_data/a.set"
    table = tmp_path / "host/mayabarlevy/miniProject2/HEAD/brain_data_channel_one.csv"
    for path in (plain, table):
        path.parent.mkdir(parents=True)
    plain.write_bytes(SET)
    table.write_bytes(b"1.5\r\n-2.1\r\n3\r\n")
    np.save(converted := io.BytesIO(), SERIES)
    files = {"eeglab-tutorial/a.set": SET, "ecog-background/b.npy": converted.getvalue()}
    lines = [f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items()]
    (tmp_path / "checksums").write_text("".join(lines))
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "host")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets, "DATA", tmp_path / "data")
        monkeypatch.setattr(datasets, "CHECKSUMS", tmp_path / "checksums")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield plain
        server.shutdown()


def test_files_are_fetched_once_with_credit_and_again_if_damaged(served, capsys):
    assert datasets.main([]) == 0
    assert "the EEGLAB project" in capsys.readouterr().out
    np.testing.assert_array_equal(np.load(datasets.DATA / "ecog-background" / "b.npy"), SERIES)
    (kept := datasets.DATA / "eeglab-tutorial" / "a.set").write_bytes(SET[:4])
    assert datasets.main(["eeglab-tutorial"]) == 0
    assert kept.read_bytes() == SET
    served.unlink()
    assert datasets.main([]) == 0


@pytest.mark.parametrize("fault", ["SHA256", "404"])
def test_a_changed_or_missing_file_is_named_and_the_rest_are_fetched(served, fault, capsys):
    served.write_bytes(b"another recording") if fault == "SHA256" else served.unlink()
    assert datasets.main([]) == 1
    [line] = [line for line in capsys.readouterr().err.splitlines() if "could not be had" in line]
    assert "eeglab-tutorial/a.set" in line
    assert fault in line
    assert [path.name for path in datasets.DATA.iterdir()] == ["ecog-background"]


def test_every_dataset_has_checksums_and_is_credited_in_the_manual():
    assert {name.split("/")[0] for name in datasets.registry().registry} == set(datasets.SOURCES)
    page = (Path(__file__).parents[1] / "docs" / "benchmarks" / "data.md").read_text("utf-8")
    for name, source in datasets.SOURCES.items():
        [row] = [line for line in page.splitlines() if line.startswith(f"| `{name}`")]
        assert all(fact in row for fact in (source.repository, source.credit, source.licence))
