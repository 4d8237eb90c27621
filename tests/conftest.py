"""Keeps LSL on this machine, seeds property tests, watches for faults, finds real recordings."""

import atexit
import gc
import os
import runpy
import tempfile
import uuid
from pathlib import Path

import pytest
import yaml
from hypothesis import settings

from stream_realign._adapters.lsl.library import local_config
from tools import DATA

pytest.register_assert_rewrite("tests.processes")

_folder = tempfile.TemporaryDirectory()
atexit.register(_folder.cleanup)
Path(_folder.name, "lsl_api.cfg").write_text(local_config(f"tests-{uuid.uuid4().hex}"))
os.environ["LSLAPICFG"] = str(Path(_folder.name, "lsl_api.cfg"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_watcher = Path(__file__).parent / "watch_faults"
Path(_folder.name, "faults.log").touch()
os.environ["STREAM_REALIGN_TEST_FAULTS"] = str(Path(_folder.name, "faults.log"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_watcher), os.getenv("PYTHONPATH")]))
runpy.run_path(str(_watcher / "sitecustomize.py"))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # so that the collector does not walk through all that has been imported


class _Recordings(type(DATA)):
    """The folder of recordings. `real_data / NAME` skips the test if that dataset is not there."""

    def __truediv__(self, name):
        if not Path(self, dataset := Path(name).parts[0]).exists():
            pytest.skip(f"{dataset} is not among the real recordings: see docs/benchmarks/data.md")
        return Path(self, name)

    def rglob(self, pattern):
        return Path(self).rglob(pattern)

    def glob(self, pattern):
        return Path(self).glob(pattern)


@pytest.fixture(scope="session")
def real_data():
    if not DATA.is_dir():
        pytest.skip("there are no real recordings: see docs/benchmarks/data.md")
    return _Recordings(DATA)


@pytest.fixture(autouse=True)
def faults():
    """The engine outlives its faults, and logs them. Any fails the test, in whatever process.

    A test that makes one on purpose adds some of its words to this list.
    """
    expected = []
    yield expected
    log = Path(os.environ["STREAM_REALIGN_TEST_FAULTS"])
    reports = log.read_text("utf-8").split("\0")[1:]
    log.write_bytes(b"")
    unexpected = [each for each in reports if not any(words in each for words in expected)]
    assert not unexpected, "\n".join(unexpected)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    from tests.processes import Lab

    monkeypatch.chdir(tmp_path)  # where `run` makes a session's folder
    with Lab(tmp_path) as opened:
        yield opened


@pytest.fixture
def commands(lab, monkeypatch):
    """Run commands in this process, which spares each the time of its imports."""
    from tests.threads import Commands

    with Commands(monkeypatch) as opened:
        yield opened


@pytest.fixture
def rig(lab, monkeypatch):
    """Run the service in this process, with its insides in reach."""
    from tests.rig import Rig

    return Rig(lab, monkeypatch)


@pytest.fixture
def analyzed(commands, tmp_path):
    """Return a function that runs `analyze` on a `Raw` or `Epochs`, and gives the folder."""

    def analyze(data, conditions=None, markers=None, **align):
        path = tmp_path / ("a-epo.fif" if hasattr(data, "events") else "a_raw.fif")
        data.save(path, fmt="double", verbose="error")
        config = {"conditions": conditions or {"a": ["go"]}, "markers": markers or {}}
        config["align"] = {
            "components": {"response": {"window": [0.1, 0.7], "max_shift": 0.2}}
        } | align
        (tmp_path / "a.yaml").write_text(yaml.safe_dump(config))
        commands.run("analyze", path, "--config", tmp_path / "a.yaml", "--out", tmp_path / "out")
        return tmp_path / "out"

    return analyze
