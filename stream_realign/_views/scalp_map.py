"""The scalp map of each component at its anchor."""

import numpy as np
from bokeh.models import ColorBar, LinearColorMapper

from stream_realign._adapters.files.montage import channel_types, positions_of
from stream_realign._arrays import Array
from stream_realign._views import plotting
from stream_realign._views.averages import Averages
from stream_realign._views.plotting import fill, label, new_figure, new_source, unit_label

_PIXELS = 96
_FEWEST, _NARROWEST = 6, 0.15  # sensors, and their SD across, in head radii
_NAMED = 16  # with more sensors than this, only the largest is named
_FARTHEST = 0.6  # head radii from a sensor, beyond which nothing is drawn


def flat_positions(averages: Averages) -> dict[str, Array]:
    """Return the sensors as seen from above, nose up, with the ears' level at radius 1.

    They are the EEG's, or else the magnetometers'. There are none if they are too few, or lie along
    one line: a map would then show what the spline makes up.
    """
    positions, kinds = positions_of(averages.template), channel_types(averages.template)
    positions = {name: place for name, place in positions.items() if name in averages.channels}
    for wanted in (("eeg", "csd", ""), ("mag",)):
        places = {c: p for c, p in positions.items() if kinds[c] in wanted and any(p)}
        if len(set(places.values())) >= _FEWEST:
            x, y, z = np.array(list(places.values())).T
            radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
            flat = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
            if np.linalg.eigvalsh(np.cov(flat.T))[0] > _NARROWEST**2:
                return dict(zip(places, flat, strict=True))
    return {}


def interpolation(points: Array, radius: float) -> Array:
    """Return the thin-plate spline from sensors to pixels, (y, x, sensors); NaN off the head."""

    def basis(at: Array) -> tuple[Array, Array]:
        distance = np.linalg.norm(at[:, None] - points, axis=-1)
        bending = distance**2 * np.log(np.maximum(distance, 1e-9))
        return np.column_stack([bending, np.ones(len(at)), at]), distance.min(axis=1)

    axis = np.linspace(-radius, radius, _PIXELS)
    pixels = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    at_sensors, (at_pixels, nearest) = basis(points)[0], basis(pixels)
    system = np.vstack([at_sensors, np.hstack([at_sensors[:, -3:].T, np.zeros((3, 3))])])
    weights = at_pixels @ np.linalg.pinv(system)[:, : len(points)]
    weights[(np.linalg.norm(pixels, axis=1) > radius) | (nearest > _FARTHEST)] = np.nan
    return weights.reshape(_PIXELS, _PIXELS, -1).astype(np.float32)


class ScalpMap:
    """A head for each component, side by side."""

    def __init__(self, sensors: dict[str, Array]) -> None:
        self.sensors, self._points = list(sensors), np.array(list(sensors.values()))
        self._radius = max(1.0, 1.05 * float(np.linalg.norm(self._points, axis=1).max()))
        self._weights = interpolation(self._points, self._radius)
        self._images, self._lines = new_source("image", "x"), new_source("xs", "ys")
        self._dots = new_source("x", "y", "name")
        self._colours = LinearColorMapper(palette=plotting.DIVERGING, nan_color=(0, 0, 0, 0))
        axes = {"x_axis_location": None, "y_axis_location": None, "outline_line_color": None}
        self.layout = plot = new_figure("", "", "", match_aspect=True, **axes)
        size = {"y": -self._radius, "dw": 2 * self._radius, "dh": 2 * self._radius}
        plot.image("image", x="x", color_mapper=self._colours, source=self._images, **size)
        plot.multi_line("xs", "ys", color="black", source=self._lines)
        plot.scatter("x", "y", color="black", size=3, source=self._dots)
        font = {"text_font_size": "11px", "text_align": "center", "y_offset": -3}
        paper = {"background_fill_color": "white", "background_fill_alpha": 0.6}
        plot.text("x", "y", "name", source=self._dots, **font, **paper)
        plot.grid.visible = False
        self._bar = ColorBar(color_mapper=self._colours, width=10, title_text_font_style="normal")
        plot.add_layout(self._bar, "right")

    def update(self, averages: Averages) -> None:
        rows = [averages.channels.index(name) for name in self.sensors]
        columns = [np.abs(averages.times - time).argmin() for time in averages.peaks.values()]
        maps = np.nan_to_num(averages.best[rows][:, columns].T).astype(np.float32)
        centres = 2.4 * self._radius * np.arange(len(maps))
        turn = np.linspace(0, 2 * np.pi, 80)
        outline = (np.cos(turn), np.sin(turn)), (np.array([-0.14, 0, 0.14]), [0.99, 1.16, 0.99])
        heads = list(zip(maps, centres, strict=True))
        fill(self._images, [(self._weights @ values, x - self._radius) for values, x in heads])
        fill(self._lines, [(xs + x, ys) for x in centres for xs, ys in outline])
        few = len(rows) * len(maps) <= _NAMED
        dots = [
            (x + centre, y, label(self.sensors[i]) if few or i == np.abs(values).argmax() else "")
            for values, centre in heads
            for i, (x, y) in enumerate(self._points)
        ]
        fill(self._dots, dots)
        limit = float(np.abs(maps).max()) or 1.0
        self._colours.update(low=-limit, high=limit)
        self._bar.title = unit_label(averages.unit)
        times = ", ".join(f"{time:.0f}" for time in averages.peaks.values())
        self.layout.title.text = f"Scalp map at {times} ms, {averages.best_name}"
