"""Declared state: what each part keeps, and whether that is calibration or a session's evidence.

A `Stateful` class marks its fields `Calibration` or `Evidence`. `save` turns them into one flat
dictionary of arrays, named by their paths, and `load` puts them back. Calibration goes from session
to session. Evidence is loaded only to continue the session that it came from.

A field may hold an array, a `Sliding`, plain values, another `Stateful`, or a frozen dataclass,
list or dictionary of these. An array that is itself a field is copied, since its owner may write to
it. Arrays further inside must never change.

A dataclass is saved whole, unless it marks some of its fields. It is then loaded into a copy of the
present one, which gives it the others.
"""

import json
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints
from urllib.parse import quote, unquote

import msgspec
import numpy as np

from stream_realign._arrays import Array, Sliding

State = dict[str, Array]
_T = TypeVar("_T")
Calibration = Annotated[_T, "calibration"]
Evidence = Annotated[_T, "evidence"]


class Stateful:
    """The base of whatever is saved. It is loaded into an object that has learned nothing."""

    @property
    def is_blank(self) -> bool:
        """Whether it is as it was made, so that there is nothing to save."""
        return False

    def before_saving(self) -> None:
        """Bring the declared fields up to date."""

    def after_loading(self, same_session: bool) -> None:
        """Work out whatever follows from the declared fields."""


class SavedOnce:
    """The base of a frozen dataclass that lasts so long that its saved form is worth keeping."""

    @cached_property
    def saved(self) -> State:
        state: State = {}
        _put_fields(state, "", self)
        return state


def save(source: Stateful) -> State:
    """Return the declared fields, in a form that later learning does not change."""
    state: State = {}
    _put(state, "", source, Stateful)
    return state


def load(target: Stateful, state: State, same_session: bool) -> None:
    """Set the declared fields. Any that was not saved stays as it is."""
    owner: Any = type(target)
    for name, (kind, is_evidence) in _declared(owner).items():
        if same_session or not is_evidence:
            value = _take(state, name.lstrip("_"), kind, getattr(target, name, None), same_session)
            if value is not None:
                setattr(target, name, value.copy() if isinstance(value, np.ndarray) else value)
    target.after_loading(same_session)


def nested(prefix: str, state: State) -> State:
    return {f"{prefix}/{name}": array for name, array in state.items()}


def part(prefix: str, state: State) -> State:
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in state.items() if name.startswith(start)}


def as_array(plain: Any) -> Array:
    """Hold numbers, text, lists and dictionaries as the bytes of their JSON."""
    if type(plain) in (int, bool):
        text = str(plain).lower()
    else:
        text = json.dumps(msgspec.to_builtins(plain, enc_hook=lambda number: number.item()))
    return np.frombuffer(text.encode(), np.uint8)


def from_array(array: Array) -> Any:
    return json.loads(array.tobytes())


@lru_cache(maxsize=4096, typed=True)
def key_name(key: object) -> str:
    """Return a dictionary's key, which may be a user's text, as one step of a path."""
    return quote(str(key), safe="").replace(".", "%2E")


@cache
def _declared(owner: Any) -> dict[str, tuple[Any, bool]]:
    """Return the type of each field that is saved, and whether it is evidence."""
    fields = {}
    for name, kind in get_type_hints(owner, include_extras=True).items():
        kind, *marks = get_args(kind) if get_origin(kind) is Annotated else [kind]
        if get_origin(kind) in (Union, UnionType):
            (kind,) = set(get_args(kind)) - {NoneType}
        if marks or not _marks_fields(owner):
            fields[name] = kind, "evidence" in marks
    return fields


@cache
def _marks_fields(owner: Any) -> bool:
    kinds = get_type_hints(owner, include_extras=True).values()
    return issubclass(owner, Stateful) or any(get_origin(kind) is Annotated for kind in kinds)


@cache
def _is_plain(kind: Any) -> bool:
    if hasattr(kind, "__dataclass_fields__"):
        return all(_is_plain(inner) for inner, _ in _declared(kind).values())
    if get_origin(kind) in (dict, list, tuple):
        return all(map(_is_plain, get_args(kind)))
    return kind in (bool, int, float, str, Any, ...)


@cache
def _steps(owner: Any) -> list[tuple[str, str, Any]]:
    """Return each saved field's name, its step in a path, and its type; None if that is plain."""
    fields = _declared(owner).items()
    return [(n, n.lstrip("_"), None if _is_plain(kind) else kind) for n, (kind, _) in fields]


def _put(state: State, path: str, value: Any, kind: Any) -> None:
    """Save a value that is not plain."""
    if isinstance(value, np.ndarray):
        state[path] = value
    elif isinstance(value, Sliding):
        state[path] = value.rows
    elif isinstance(value, dict) and kind == State:
        state |= nested(path, value)
    elif isinstance(value, (dict, list)):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _put(state, f"{path}/{key_name(key)}", item, kind.__args__[-1])
    elif isinstance(value, SavedOnce):
        state |= nested(path, value.saved)
    elif isinstance(value, Stateful):
        if not value.is_blank:
            value.before_saving()
            _put_fields(state, path, value)
    elif value is not None:
        _put_fields(state, path, value)


def _put_fields(state: State, path: str, owner: Any) -> None:
    path += "/" * bool(path)
    for name, step, kind in _steps(owner.__class__):
        if (value := getattr(owner, name)) is None:
            continue
        if kind is None:
            state[path + step] = as_array(value)
        elif isinstance(value, np.ndarray):
            state[path + step] = value.copy() if isinstance(owner, Stateful) else value
        else:
            _put(state, path + step, value, kind)


def _take(state: State, name: str, kind: Any, present: Any, same_session: bool) -> Any:
    """Return what was saved under a name; None if nothing was, or if `present` took it in."""
    if name in state:
        if _is_plain(kind):
            return msgspec.convert(from_array(state[name]), kind)
        return Sliding(state[name]) if kind is Sliding else state[name]
    if not (inside := part(name, state)) or kind == State:
        return inside or None
    if isinstance(present, Stateful):
        return load(present, inside, same_session)
    if get_origin(kind) not in (dict, list):
        return _take_dataclass(inside, kind, present if _marks_fields(kind) else None, same_session)
    *keys, inner = get_args(kind)
    items = dict(present or {}) if keys else dict(enumerate(present or []))
    for step in dict.fromkeys(path.partition("/")[0] for path in inside):
        key = (keys[0] if keys else int)(unquote(step))
        if key in items or not (isinstance(inner, type) and issubclass(inner, Stateful)):
            item = _take(inside, step, inner, items.get(key), same_session)
            items[key] = items[key] if item is None else item
    return items if keys else [items[place] for place in sorted(items)]


def _take_dataclass(state: State, kind: Any, present: Any, same_session: bool) -> Any:
    found = {}
    for name, (inner, _) in _declared(kind).items():
        value = _take(state, name, inner, getattr(present, name, None), same_session)
        if value is not None:
            found[name] = value
    return kind(**found) if present is None else replace(present, **found)
