"""The public interface of whichever release is imported, as one promise to a line."""

import dataclasses
import importlib
import inspect
import typing

import msgspec
import typer

import stream_realign
from stream_realign import config, messages
from stream_realign._cli.main import app


def promises(methods):
    """`methods` gives the estimator classes by name."""
    lines = {f"stream_realign.{name}" for name in stream_realign.__all__}
    for name in stream_realign.__all__:
        lines.update(_python(name, getattr(stream_realign, name)))
    for part in ("decoding", "estimators"):
        module = importlib.import_module(f"stream_realign.{part}")
        for name in module.__all__:
            lines.update([f"{part}.{name}", *_python(f"{part}.{name}", getattr(module, name))])
    for name, kind in _structs(config):
        lines.update(_keys(f"config.{name}", kind))
    for name, estimator in methods.items():
        lines.update([f"method {name}", *_keys(f"{name}.options", estimator.options_type)])
    for name, kind in _structs(messages):
        lines.add(f"messages.{name} has the topic {getattr(kind, 'topic', None)}")
        for field in msgspec.structs.fields(kind):
            lines.add(f"messages.{name}.{field.name}: {_spelled(field.type)}")
        lines.add(f"messages.{name} requires {_required(kind)}")
    lines.add(f"messages.SCHEMA is {messages.SCHEMA}")
    for name, command in typer.main.get_command(app).commands.items():
        lines.update(_command(name, command.params))
    return lines


def subject_of(promise):
    """Return the name by which the changelog must speak of a promise that no longer holds."""
    words = promise.split()
    if words[0] in ("command", "method"):
        return words[1]
    return words[0].removesuffix(":").removesuffix(".__init__").rpartition(".")[2]


def _python(name, value):
    if dataclasses.is_dataclass(value):
        yield from (
            f"{name}.{field.name}" for field in dataclasses.fields(value) if field.name[0] != "_"
        )
    if inspect.isclass(value):
        yield from (f"{name} is an {base.__name__}" for base in [Exception] if base in value.mro())
        for member, function in inspect.getmembers(value, inspect.isfunction):
            ours = function.__module__.startswith("stream_realign")
            if ours and (not member.startswith("_") or member.endswith("__")):
                yield from _python(f"{name}.{member}", function)
        for member, _ in inspect.getmembers(value, lambda found: isinstance(found, property)):
            yield from [f"{name}.{member}"] if member[0] != "_" else []
    elif callable(value):
        needed = []
        for place, given in enumerate(inspect.signature(value).parameters.values()):
            if given.name.startswith("_"):
                continue
            if given.kind == given.VAR_KEYWORD:
                yield f"{name} takes further keywords"
            elif given.default is given.empty and given.kind != given.VAR_POSITIONAL:
                needed.append(given.name)
            elif given.default is not given.empty:
                yield f"{name} takes {given.name}={given.default!r}"
            if given.kind == given.POSITIONAL_OR_KEYWORD:
                yield f"{name} takes {given.name} at position {place}"
        yield f"{name} requires {needed}"


def _structs(module):
    for name, kind in inspect.getmembers(module, inspect.isclass):
        if issubclass(kind, msgspec.Struct) and not name.startswith("_"):
            yield name, kind


def _required(kind):
    return sorted(field.name for field in msgspec.structs.fields(kind) if field.required)


def _keys(place, kind):
    yield f"{place} requires {_required(kind)}"
    for field in msgspec.structs.fields(kind):
        yield f"{place}.{field.name}"
        if field.name != "method":  # the methods are listed apart
            yield from (f"{place}.{field.name} may be {word!r}" for word in _literals(field.type))


def _literals(kind):
    if typing.get_origin(kind) is typing.Literal:
        return list(typing.get_args(kind))
    return [word for inner in typing.get_args(kind) for word in _literals(inner)]


def _spelled(kind):
    """Spell a type without its modules, and alike in every version of Python."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return _spelled(inner[0])
    if origin is typing.Literal:
        return " | ".join(sorted(map(repr, inner)))
    if origin in (dict, list, tuple):
        return f"{origin.__name__}[{', '.join(map(_spelled, inner))}]"
    return " | ".join(map(_spelled, inner)) if inner else getattr(kind, "__name__", "...")


def _command(name, parameters):
    arguments = [given for given in parameters if given.param_type_name == "argument"]
    options = [given for given in parameters if given not in arguments]
    yield from (f"command {name} takes argument {place}" for place in range(len(arguments)))
    yield f"command {name} requires {sum(given.required for given in arguments)} arguments"
    yield f"command {name} requires {sorted(o.opts[0] for o in options if o.required)}"
    for option in options:
        for flag in [*option.opts, *option.secondary_opts]:
            yield f"command {name} takes {flag}{'' if option.is_flag else ' VALUE'}"
