"""Turning plain data into typed settings, with errors that give the place and the cure."""

import difflib
import math
import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from stream_realign._errors import UserError

_T = TypeVar("_T")
_LISTED = 40
_type_info: Callable[[Any], inspect.Type] = cache(inspect.type_info)


def listing(names: Iterable[object]) -> str:
    """Quote names for a message, with control characters escaped and a long list cut short."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - _LISTED} more" if len(quoted) > _LISTED else ""
    return ", ".join(quoted[:_LISTED]) + more if quoted else "none"


def suggestion(wrong: object, names: Iterable[str]) -> str:
    """Return ` Did you mean ...?` for the nearest name, or nothing if none is near."""
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(str(wrong).casefold(), folded, 1, 0.5)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def convert(data: Any, kind: type[_T], place: str = "") -> _T:
    """Check `data` against a Struct type and build it. Numbers may come as text."""
    return _convert(data, _type_info(kind), place)


def _convert(value: Any, kind: inspect.Type, place: str) -> Any:
    match kind:
        case inspect.StructType():
            return _struct(value, kind, place)
        case inspect.UnionType():
            return _union(value, kind, place)
        case inspect.DictType() if isinstance(value, dict):
            _require_length(value, kind, place)
            return {str(k): _convert(v, kind.value_type, f"{place}.{k}") for k, v in value.items()}
        case inspect.ListType() if value is not None and not isinstance(value, dict):
            items = value if isinstance(value, list | tuple) else [value]
            _require_length(items, kind, place)
            return [_convert(item, kind.item_type, place) for item in items]
        case inspect.TupleType() if isinstance(value, list | tuple):
            if len(value) == len(kind.item_types):
                return tuple(
                    _convert(v, t, place) for v, t in zip(value, kind.item_types, strict=True)
                )
        case inspect.AnyType():
            return value
        case _:
            if (scalar := _scalar(value, kind)) is not None:
                return scalar
    raise _bad_value(value, kind, place)


def _struct(value: Any, kind: inspect.StructType, place: str) -> Any:
    if isinstance(value, kind.cls):
        return value
    where = place or "the top level"
    if not isinstance(value := {} if value is None else value, dict):
        raise _bad_value(value, kind, where)
    fields = {field.name: field for field in kind.fields}
    for key in value:
        if key not in fields:
            raise UserError(
                f"Unknown key {key!r} in {where}.{suggestion(key, fields)} "
                f"The keys there are: {listing(fields)}."
            )
    for name, field in fields.items():
        if field.required and name not in value:
            raise UserError(f"{where} needs `{name}`: {_describe(field.type)}.")
    prefix = f"{place}." if place else ""
    converted = {key: _convert(item, fields[key].type, prefix + key) for key, item in value.items()}
    try:
        return kind.cls(**converted)
    except ValueError as error:
        raise UserError(f"In {where}, {error}.") from None


def _union(value: Any, kind: inspect.UnionType, place: str) -> Any:
    options = [option for option in kind.types if not isinstance(option, inspect.NoneType)]
    if value is None and kind.includes_none:
        return None
    if len(options) == 1:
        return _convert(value, options[0], place)
    if isinstance(value, int):  # among names and indices, a whole number is an index
        options.sort(key=lambda option: isinstance(option, inspect.StrType))
    for option in options:
        if isinstance(value, dict) and isinstance(option, inspect.DictType):
            return _convert(value, option, place)
        if isinstance(value, list | tuple) and isinstance(option, inspect.ListType):
            return _convert(value, option, place)
        if (scalar := _scalar(value, option)) is not None:
            return scalar
    raise _bad_value(value, kind, place)


def _scalar(value: Any, kind: inspect.Type) -> Any:
    """Return the value as that kind of scalar, or None if it is not one."""
    text = str(value).strip().casefold()
    if value is None or isinstance(value, dict | list | tuple):
        return None
    match kind:
        case inspect.StrType():
            return str(value)
        case inspect.BoolType():
            words = dict.fromkeys(("true", "yes", "on"), True)
            return (words | dict.fromkeys(("false", "no", "off"), False)).get(text)
        case inspect.LiteralType():
            return next((choice for choice in kind.values if str(choice) == text), None)
        case inspect.IntType() | inspect.FloatType():
            try:
                number = int(text, 16) if text.startswith("0x") else float(text)
                fits = math.isfinite(number) and _in_range(number, kind)
            except (ValueError, OverflowError):
                return None
            if isinstance(kind, inspect.FloatType):
                return float(number) if fits else None
            return int(number) if fits and number == int(number) else None
    return None


def _in_range(number: float, kind: inspect.IntType | inspect.FloatType) -> bool:
    return (
        (kind.ge is None or number >= kind.ge)
        and (kind.gt is None or number > kind.gt)
        and (kind.le is None or number <= kind.le)
        and (kind.lt is None or number < kind.lt)
    )


def _require_length(items: Any, kind: inspect.DictType | inspect.ListType, place: str) -> None:
    if len(items) < (kind.min_length or 0):
        raise UserError(f"{place} is empty; it needs at least {kind.min_length} entry.")
    if kind.max_length is not None and len(items) > kind.max_length:
        raise UserError(f"{place} has {len(items)} entries; the limit is {kind.max_length}.")


def _bad_value(value: Any, kind: inspect.Type, place: str) -> UserError:
    near = suggestion(value, map(str, kind.values)) if isinstance(kind, inspect.LiteralType) else ""
    if isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value):
        near = " Write a decimal point, not a comma."
    shown = "nothing" if value is None else msgspec.json.encode(value, enc_hook=str).decode()[:80]
    return UserError(f"{place} must be {_describe(kind)}, not {shown}.{near}")


def _describe(kind: inspect.Type) -> str:
    match kind:
        case inspect.IntType() | inspect.FloatType():
            bounds = {"at least": kind.ge, "above": kind.gt, "at most": kind.le, "below": kind.lt}
            limits = [f"{words} {bound:g}" for words, bound in bounds.items() if bound is not None]
            noun = "a whole number" if isinstance(kind, inspect.IntType) else "a number"
            return f"{noun} {' and '.join(limits)}".strip()
        case inspect.LiteralType():
            return "one of " + ", ".join(map(str, kind.values))
        case inspect.TupleType():
            return f"[low, high], each {_describe(kind.item_types[0])} with a decimal point"
        case inspect.UnionType():
            return " or ".join(
                _describe(t) for t in kind.types if not isinstance(t, inspect.NoneType)
            )
        case inspect.StructType():
            return "a section with keys among " + ", ".join(field.name for field in kind.fields)
        case inspect.DictType():
            return f"a mapping from names to {_describe(kind.value_type)}"
        case inspect.ListType():
            return "a list"
        case inspect.BoolType():
            return "true or false"
    return "text"
