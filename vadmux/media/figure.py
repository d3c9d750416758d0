"""Matplotlib figures that need no window, and that a notebook can show."""

import io
from functools import partial
from typing import Any, TypeAlias

from vadmux.errors import import_extra

# A matplotlib.figure.Figure. Matplotlib is an optional dependency.
Figure: TypeAlias = Any


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches. pyplot does not know of it, so nothing need close it."""
    figure = import_extra("matplotlib.figure", "plots").Figure((width, height), layout="constrained")
    # A notebook learns to show figures only once pyplot has been used. It always looks for this method.
    figure._repr_png_ = partial(_as_png, figure)
    return figure


def _as_png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()
