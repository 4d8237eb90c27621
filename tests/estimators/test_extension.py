"""An estimator from someone else's package, and the checks that it can run."""

import doctest
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from stream_realign import UserError, realign
from stream_realign._adapters.files.xdf_writer import write_session
from stream_realign._simulation import evoked
from stream_realign.estimators import Estimates, Estimator, check_estimator, register
from stream_realign.estimators._woody import Woody
from stream_realign.messages import Quality
from tests.processes import command
from tests.sessions import of, reduction

SESSION = evoked.standard("mono", 3, 14, rate=125, spacing=2)
REALIGN = """
import numpy as np, stream_realign
shifts = np.random.default_rng(0).uniform(-0.1, 0.1, 20)
times = np.arange(-0.4, 0.9, 0.01)
epochs = 5 * np.exp(-0.5 * ((times - 0.25 - shifts[:, None]) / 0.05) ** 2)
epochs += np.random.default_rng(1).standard_normal(epochs.shape)
result = stream_realign.realign(epochs, (0, 0.5), 0.2, sfreq=100, tmin=-0.4, method="outside")
assert np.corrcoef(result.latencies[:, 0], shifts)[0, 1] > 0.9
"""


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Install the example in `Estimator`'s docstring as a package with an entry point."""
    site = tmp_path / "site"
    (info := site / "outside-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: outside\nVersion: 1.0\n")
    points = "[stream_realign.estimators]\noutside = outside:WhitenedMatch\n"
    (info / "entry_points.txt").write_text(points)
    examples = doctest.DocTestParser().get_examples(Estimator.__doc__)
    (site / "outside.py").write_text("".join(example.source for example in examples[:-1]))
    paths = [str(site), *filter(None, [os.environ.get("PYTHONPATH")])]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(paths))
    session = evoked.Session(
        SESSION.recording,
        SESSION.config | {"align": SESSION.config["align"] | {"method": "outside"}},
        SESSION.latencies,
        SESSION.amplitudes,
    )
    write_session(tmp_path / "session.xdf", session)
    return session


def test_an_installed_estimator_works_in_realign_and_compare(installed, tmp_path):
    subprocess.run([sys.executable, "-c", REALIGN], check=True)
    compared = command("compare", tmp_path / "session.xdf", "--config", tmp_path / "session.yaml")
    assert compared.returncode == 0, compared.stderr
    rows = compared.stdout.splitlines()
    assert ["stimulus", "outside", "14"] in [row.split()[:3] for row in rows]


def test_an_installed_estimator_works_in_run_and_its_model_loads(installed, lab, commands):
    lab.configure(installed.config)
    service = lab.serve()
    commands.start("replay", lab.record(installed), "--speed", 40)
    lab.trial(14)
    lab.stop(service)
    assert {quality.method for quality in of(Quality, lab.heard)} == {"outside"}
    assert reduction(lab.heard, installed, start=8) > 0.7
    frozen = ["--config", lab.config, "--model", lab.out, "--frozen", "--out", lab.folder / "again"]
    assert "14 trials (14 ok)" in command("analyze", lab.record(installed), *frozen).stdout


def test_a_registered_estimator_is_a_method():
    @register("never_moves")
    class NeverMoves(Estimator):
        def fit(self, trials):
            self.fitted = self.estimate(trials.epochs)

        def estimate(self, epochs):
            return Estimates(np.zeros((len(epochs), len(self.layout.windows))))

    try:
        epochs = np.random.default_rng(0).standard_normal((8, 130))
        result = realign(epochs, (0, 0.5), 0.2, sfreq=100, tmin=-0.4, method="never_moves")
        assert np.ptp(result.latencies) == 0
        with pytest.raises(AssertionError, match="find the shifts"):
            check_estimator(NeverMoves)
        with pytest.raises(UserError, match="'woody' already"):
            register("woody", NeverMoves)
    finally:
        del sys.modules[register.__module__]._REGISTERED["never_moves"]


def test_the_checks_catch_an_estimator_that_learns_while_it_scores():
    class Restless(Woody):
        calls = 0

        def estimate(self, epochs):
            self.calls += 1
            return Estimates(super().estimate(epochs).shifts + 0.01 * self.calls)

    with pytest.raises(AssertionError, match="change nothing in `estimate`"):
        check_estimator(Restless)


def test_no_code_asks_for_a_method_by_name():
    root = Path(sys.modules["stream_realign"].__file__).parent
    lines = [line for p in root.rglob("*.py") for line in p.read_text("utf-8").splitlines()]
    assert not [line for line in lines if '"bayes"' in line and ("==" in line or "!=" in line)]
