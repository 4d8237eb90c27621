"""The docstrings of everything public, and their examples."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil

import pytest
from numpydoc.validate import validate

import stream_realign
from tools import api_reference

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


@pytest.mark.parametrize("module", api_reference.MODULES)
def test_everything_public_describes_its_parameters_and_results(module):
    checks = {"GL06", "GL07", "GL08", "PR01", "PR02", "PR04", "PR07", "PR10", "RT01"}
    names = []
    for name in importlib.import_module(module).__all__:
        value = getattr(importlib.import_module(module), name)
        names += [] if dataclasses.is_dataclass(value) else [name]  # those list Attributes
        members = vars(value) if inspect.isclass(value) else {}
        names += [f"{name}.{m}" for m in members if m[0] != "_" and inspect.isfunction(members[m])]
    faults = [
        (name, text)
        for name in names
        for code, text in validate(f"{module}.{name}")["errors"]
        if code in checks
    ]
    assert faults == []


def test_the_api_reference_is_up_to_date():
    assert api_reference.PAGE.read_text(encoding="utf-8") == api_reference.page()
