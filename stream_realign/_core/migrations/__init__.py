"""Reading a model of any format. Only this folder knows how earlier releases saved theirs."""

from pathlib import Path

from stream_realign._base.state import State
from stream_realign._core.migrations import to_format_3, to_format_4
from stream_realign._core.model_file import FORMAT, load_arrays
from stream_realign._errors import UserError


def load_model(path: Path) -> State:
    """Load a model file, or the model in an output folder, in the present format."""
    if path.is_dir() and not any(path.glob("model.npz")):
        advice = "An output folder of `run` or `analyze` has one."
        if any(path.glob("*/model.npz")):
            advice = "Its sessions have: name one, or make one model of them all with `pool`."
        raise UserError(f"The folder {path} has no model file, model.npz. {advice}")
    state = load_arrays(path / "model.npz" if path.is_dir() else path)
    if "about" not in state:
        raise UserError(f"{path} is not a model. Use the model.npz of an output folder.")
    version = int(state.pop("format", FORMAT))
    try:
        if version < 3:
            state = to_format_3.upgraded(state, version)
        if version < 4:
            state = to_format_4.upgraded(state)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise UserError(f"{path} is a damaged model: {error!r}") from None
    return state
