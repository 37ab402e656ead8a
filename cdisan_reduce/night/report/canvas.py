"""What all the report's pictures share: their size, colours and labels."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from .digits import figure as written

BLUE, ORANGE, GREY, RED = "#0b5cad", "#c2571a", "#555555", "#b3261e"
PANEL, STRIP = (4.2, 3.4), (3.2, 2.1)  # inches
_DOTS_PER_INCH = 160  # Twice as many as the page shows, for dense screens.

Box = tuple[float, float, float, float]


@FuncFormatter
def tick_label(value: float, _: object) -> str:
    """Label a tick as the page writes its numbers."""
    return written(float(value), 4, trim=True)


def new_axes(size: tuple[float, float], box: Box) -> tuple[Figure, Axes]:
    """Return a figure of `size` inches, and axes that fill the share `box` of it."""
    figure = Figure(figsize=size, dpi=_DOTS_PER_INCH)
    return figure, figure.add_axes(box)


def png(figure: Figure) -> bytes:
    """Render a figure. The same figure always gives the same bytes."""
    for axes in figure.axes:
        axes.minorticks_off()  # Making ticks is most of the work of drawing.
        axes.tick_params(labelsize=8)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()
