"""The shape of the source, as docs/architecture.md describes it."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
# A folder may import from itself, and from those before it.
LAYERS = [
    "_signal",
    "_base",
    "estimators",
    "_simulation",
    "_acquisition",
    "_detection",
    "_latency _onsets _classify",
    "_core",
    "_adapters",
    "_service decoding",
    "_views",
    "_cli",
]


def layer_of(module):
    """Return the place of a module's folder in `LAYERS`; -1 for a module that all may use."""
    folder = module.partition("/")[0]
    return next((place for place, layer in enumerate(LAYERS) if folder in layer.split()), -1)


def test_imports_point_one_way():
    upward, imports = [], re.compile(r"from stream_realign\.([\w.]+) import \(?\s*(\w+)")
    for path in (ROOT / "stream_realign").glob("*/**/*.py"):
        own = layer_of(path.relative_to(ROOT / "stream_realign").with_suffix("").as_posix())
        found = imports.findall(path.read_text("utf-8"))
        modules = [f"{module}.{name}".replace(".", "/") for module, name in found]
        upward += [(path.name, module) for module in modules if layer_of(module) > own]
    assert upward == []


def test_nothing_outside_the_core_touches_its_private_names():
    def private(name):
        of_named_tuples = name in ("_replace", "_asdict")
        return name.startswith("_") and not name.endswith("__") and not of_named_tuples

    core, touched = ROOT / "stream_realign" / "_core", []
    own = [node for path in core.glob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    names = {getattr(node, key, None) for node in own for key in ("attr", "name", "id")}
    names = {name for name in names if name and private(name)}
    assert {"_pipeline", "_reset", "_good"} <= names
    for folder in ("stream_realign", "tools", "tests", "examples"):
        for path in (path for path in (ROOT / folder).rglob("*.py") if path.parent != core):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                    touched += [(path.name, node.attr)] * (node.attr in names)
                elif isinstance(node, ast.ImportFrom) and "._core" in node.module:
                    touched += [(path.name, each.name) for each in node.names if private(each.name)]
    assert touched == []
