"""Write docs/api.md from the docstrings of everything public."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = [f"stream_realign{end}" for end in ("", ".decoding", ".estimators")]
_HEAD = """# API reference

`python -m tools.api_reference` writes this page from the docstrings, where `help()` also shows
examples. [From Python](python.md) is the guide. The classes in `stream_realign.messages` and
`stream_realign.config` have the fields of [the wire protocol](protocol.md) and the keys of the
[configuration](configuration.md). Times are seconds.
"""


def _text(lines: list[str]) -> str:
    return " ".join(line.strip() for line in lines if line.strip()).replace("``", "`")


def _signature(value: Any) -> str:
    """Return the arguments with their defaults. Private ones and the types are left out."""
    try:
        found = inspect.signature(value)
    except ValueError:  # an exception has none
        return ""
    public = [p for p in found.parameters.values() if p.name != "self" and p.name[0] != "_"]
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in public])
    return re.sub(r"=<[^>]*>", "=...", str(bare))


def _entry(level: int, name: str, value: Any) -> Iterator[str]:
    doc = NumpyDocString(inspect.getdoc(value) or "")
    yield f"{'#' * level} {name}"
    if not doc["Attributes"] or doc["Parameters"]:
        yield f"`{name}{_signature(value)}`"
    yield _text(doc["Summary"] + doc["Extended Summary"]).replace("::", ":")
    for section in ("Parameters", "Attributes", "Returns", "Yields", "Raises"):
        if doc[section]:
            rows = [f"| {section.lower()} | type | meaning |", "|---|---|---|"]
            for row in doc[section]:
                cells = [row.name and f"`{row.name}`", row.type, _text(row.desc)]
                rows.append("| " + " | ".join(c.replace("|", "or") for c in cells) + " |")
            yield "\n".join(rows)


def page() -> str:
    parts = [_HEAD.strip()]
    for module in map(importlib.import_module, MODULES):
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            parts += _entry(3, name, value := getattr(module, name))
            for member, method in vars(value).items() if inspect.isclass(value) else ():
                # scikit-learn adds methods of its own
                if (
                    member[0] != "_"
                    and not member.startswith("set_")
                    and inspect.isfunction(method)
                ):
                    parts += _entry(4, f"{name}.{member}", method)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
