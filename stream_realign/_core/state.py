"""Nesting the flat `name -> array` dictionaries in which every part keeps what it has learned."""

import json
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.model_file import State as State


def nested(prefix: str, state: State) -> State:
    return {f"{prefix}/{name}": array for name, array in state.items()}


def part(prefix: str, state: State) -> State:
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in state.items() if name.startswith(start)}


def as_array(plain: Any) -> Array:
    """Hold lists, dictionaries and text as the bytes of their JSON."""
    return np.frombuffer(json.dumps(plain).encode(), np.uint8)


def from_array(array: Array) -> Any:
    return json.loads(array.tobytes())
