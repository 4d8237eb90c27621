"""Checkpoints that write only what has changed."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_realign import UserError
from stream_realign._adapters.files.checkpoints import ArchiveWriter, Checkpoints
from stream_realign._adapters.files.session_log import read_templates
from stream_realign._core.model_file import changes_of, load_arrays, save_arrays
from stream_realign.messages import Template

CHANGES = {
    "same": lambda a, rng: a,
    "slide": lambda a, rng: np.concatenate([a[2:], rng.normal(size=(3, *a.shape[1:]))]),
    "touch": lambda a, rng: np.where(rng.random(a.shape) < 0.2, np.nan, a),
    "repeat": lambda a, rng: np.zeros_like(a),
    "empty": lambda a, rng: a[:0],
    "single": lambda a, rng: a.astype(np.float32),
    "transpose": lambda a, rng: a.T,
}


def assert_same(found, wanted):
    assert found.keys() == wanted.keys()
    for name, array in wanted.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def window(start):
    """A model whose trials slide through a window, with a large part that stays."""
    rng = np.random.default_rng(0)
    fixed, epochs = rng.normal(size=(2, 300, 500))
    return {"fixed": fixed, "epochs": epochs[start : start + 200], "count": np.array(start)}


@given(st.lists(st.sampled_from(list(CHANGES)), max_size=6))
def test_after_any_changes_the_last_state_is_loaded(tmp_path_factory, changes):
    path, rng = tmp_path_factory.mktemp("log") / "model.npz", np.random.default_rng(0)
    writer, array = ArchiveWriter(path), rng.normal(size=(40, 7))
    for step, change in enumerate(["same", *changes]):
        array = CHANGES[change](array, rng)
        state = {"a": array, "n": np.array(step), change: np.array([True]), "b": np.ones(999)}
        writer.save(state)
        assert_same(load_arrays(path), state)
    writer.finish()
    assert not changes_of(path).exists()
    assert_same(load_arrays(path), state)


def test_a_save_costs_what_is_new_and_a_crash_at_any_byte_costs_only_that_save(tmp_path):
    writer = ArchiveWriter(path := tmp_path / "model.npz")
    for start in range(2):
        writer.save(window(start))
    before = changes_of(path).stat().st_size
    writer.save(window(2))
    whole = changes_of(path).read_bytes()
    assert len(whole) - before < 1.1 * window(0)["epochs"][0].nbytes
    for length in (*range(before, before + 14), len(whole) - 1):
        changes_of(path).write_bytes(whole[:length])
        assert_same(load_arrays(path), window(1))


def test_a_failed_save_leaves_the_last_and_the_next_one_mends_it(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    writer = ArchiveWriter(path := tmp_path / "model.npz")
    writer.save(window(0))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="no space"):
            writer.save(window(1))
    writer.save(window(2))
    assert_same(load_arrays(path), window(2))


def test_a_log_is_applied_only_to_its_own_archive_and_format(tmp_path):
    writer = ArchiveWriter(path := tmp_path / "model.npz")
    for start in range(2):
        writer.save(window(start))
    log = changes_of(path).read_bytes()
    save_arrays(path, window(7))
    changes_of(path).write_bytes(log)
    assert_same(load_arrays(path), window(7))
    changes_of(path).write_bytes(log.replace(b" 1 ", b" 2 ", 1))
    with pytest.raises(UserError, match="newer stream-realign"):
        load_arrays(path)


def test_templates_are_saved_now_and_then_and_at_the_end(tmp_path):
    saver, on_disk = Checkpoints(tmp_path), []
    for version in range(6):
        saver.save(window(0), [Template(condition="a", version=version, trials=1, channels=[])])
        on_disk += [template.version for template in read_templates(tmp_path)]
    saver.finish()
    assert [*on_disk, next(read_templates(tmp_path)).version] == [0, 0, 0, 0, 4, 4, 5]
