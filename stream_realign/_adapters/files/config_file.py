"""Reading and writing a config as YAML."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import yaml

from stream_realign._adapters.files.text import open_text
from stream_realign._core.settings import parse_config
from stream_realign._errors import UserError
from stream_realign._limits import MAX_CONFIG_BYTES
from stream_realign.config import Config

_INDEX = re.compile(r"0|[1-9]\d{0,8}")
_MOST_VALUES = 100_000  # aliases can make a small file stand for very many


def load_config(path: str | Path) -> Config:
    """Read and validate a YAML config.

    Parameters
    ----------
    path : str or pathlib.Path
        The config file. Files that it names are relative to its folder.

    Returns
    -------
    stream_realign.config.Config
        The settings, with defaults for what the file leaves out.

    Raises
    ------
    UserError
        If the file cannot be read or a setting is wrong. The message names the key.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from stream_realign import load_config
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "config.yaml")
    ...     _ = path.write_text("{conditions: {target: [1]}, onsets: {}}")
    ...     load_config(path).conditions
    {'target': ['1']}
    """
    return _load(Path(path), parse_config)


def load_sources(path: Path) -> Config:
    """Read a config for its `signal` and `markers`, which may be all that it has so far."""

    def parse(data: Any) -> Config:
        if isinstance(data, dict):
            conditions = data.get("conditions") or {"all": ["*"]}
            data = data | {"conditions": conditions, "align": None, "classify": None, "onsets": {}}
        return parse_config(data)

    return _load(path, parse)


def _load(path: Path, parse: Callable[[Any], Config]) -> Config:
    with open_text(path, 4 * MAX_CONFIG_BYTES + 4) as file:
        text = file.read()
    try:
        if len(text) > MAX_CONFIG_BYTES:
            raise UserError(f"A config may have at most {MAX_CONFIG_BYTES:,} bytes. Is this one?")
        return _beside(parse(_parse(text)), path.resolve().parent)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def plain_config(config: Config) -> dict[str, Any]:
    """Return a config as dictionaries and lists, with every default spelled out."""
    plain = msgspec.json.decode(msgspec.json.encode(config))
    return {name: section for name, section in plain.items() if section is not None}


def dump_config(plain: dict[str, Any]) -> str:
    """Return YAML that loads as this `plain_config`."""
    return yaml.safe_dump(plain, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _parse(text: str) -> Any:
    try:
        root = yaml.compose(text.replace("\u00a0", " "), Loader=yaml.BaseLoader)
        return {} if root is None else _plain(root, iter(range(_MOST_VALUES)))
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        raise UserError(
            f"line {mark.line + 1 if mark else '?'} is not valid YAML: {error.problem}. "
            "Indent with spaces, and put quotes around text that holds any "
            "of * & ! % @ : , [ ] { } #."
        ) from None
    except yaml.YAMLError as error:
        raise UserError(f"this is not YAML text: {str(error).splitlines()[0]}.") from None
    except RecursionError:
        raise UserError("it is nested too deeply, or an alias refers to itself.") from None


def _plain(node: yaml.Node, budget: Any) -> Any:
    """Build plain data with scalars as text: YAML would read a marker `on` as true, `010` as 8."""
    if next(budget, None) is None:
        raise UserError(f"it holds more than {_MOST_VALUES:,} values.")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, budget) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in own:
                problem = "is given twice" if isinstance(key, yaml.ScalarNode) else "is not a name"
                raise UserError(f"the key on line {key.start_mark.line + 1} {problem}.")
            value = _plain(item, budget)
            if key.value == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key.value] = value
        return merged | own
    if getattr(node, "style", None):
        return node.value
    if node.value in ("", "~", "null", "Null", "NULL"):
        return None
    return int(node.value) if _INDEX.fullmatch(node.value) else node.value


def _beside(config: Config, folder: Path) -> Config:
    replace, markers, publish = msgspec.structs.replace, config.markers, config.publish
    if markers.file:
        markers = replace(markers, file=str(folder / markers.file))
    if curve := publish.curve:
        clients = [str(folder / client) for client in curve.clients]
        publish = replace(
            publish, curve=replace(curve, key=str(folder / curve.key), clients=clients)
        )
    return replace(config, markers=markers, publish=publish)
