"""What every figure shares: size, colours, and labels that stay text."""

import html
import re
from typing import Any

from bokeh.models import ColumnDataSource, Legend
from bokeh.palettes import RdBu11, interp_palette
from bokeh.plotting import figure

from stream_realign._adapters.files.text import printable
from stream_realign._views.text import shown_unit

PLAIN, REALIGNED, REJECTED = "#7f7f7f", "#0072b2", "#d55e00"
LOCKED, MOVING = "#009e73", "#e69f00"
COMPONENTS = [REALIGNED, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000", "#f0e442", REJECTED]
DIVERGING = interp_palette(RdBu11, 64)
TIME_AXIS = "time from marker (ms)"


def colour(place: int) -> str:
    return COMPONENTS[place % len(COMPONENTS)]


def label(text: str) -> str:
    """Return text that Bokeh draws as it stands, and does not take for TeX."""
    return re.sub(r"(\$(?=\$)|\\(?=[\[(]))", "\\1\u200b", printable(text))


def escaped(text: str) -> str:
    """Return text for HTML."""
    return html.escape(printable(text))


def new_figure(title: str, x_label: str, y_label: str, **options: Any) -> Any:
    """Return a figure that shares its row's width. With `legend`, one goes below the data."""
    legend = options.pop("legend", False)
    plot = figure(
        title=title,
        x_axis_label=x_label,
        y_axis_label=y_label,
        tools="box_zoom,reset,save",
        sizing_mode="stretch_width",
        styles={"clip-path": "inset(1px 0 0 2px)"},  # Bokeh does not clear this edge on resizing
        **({"height": 320} | options),
    )
    plot.toolbar.logo, plot.toolbar.autohide = None, True
    plot.axis.axis_label_text_font_style = "normal"
    plot.grid.grid_line_alpha = 0.5
    if legend:
        options = {
            "orientation": "horizontal",
            "border_line_color": None,
            "padding": 0,
            "margin": 2,
        }
        plot.add_layout(Legend(**options, spacing=14, label_text_font_size="12px"), "below")
    return plot


def unit_label(unit: str) -> str:
    return label(shown_unit(unit)[1] or "signal unit")


def new_source(*names: str) -> Any:
    """Return a data source with these columns, empty."""
    return ColumnDataSource({name: [] for name in names})


def fill(source: Any, rows: list[Any]) -> None:
    """Replace a source's data with rows, whose values are in the order of its columns."""
    source.data = {name: [row[i] for row in rows] for i, name in enumerate(source.data)}
