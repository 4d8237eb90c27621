"""The examples in the docstrings of everything public."""

import doctest
import importlib
import pkgutil

import pytest

import stream_realign

MODULES = [
    found.name
    for found in pkgutil.walk_packages(stream_realign.__path__, "stream_realign.")
    if found.name != "stream_realign.__main__"
]


@pytest.mark.parametrize("layer", sorted({name.split(".")[1] for name in MODULES}))
def test_the_examples_run(layer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in MODULES:
        if name.split(".")[1] == layer:
            assert not doctest.testmod(importlib.import_module(name)).failed, name
