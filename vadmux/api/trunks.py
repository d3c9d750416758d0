"""A trunk's plot, for programs and notebooks."""

from vadmux.arguments import checked
from vadmux.errors import VadmuxError
from vadmux.lab.detectors.plots import plot_format
from vadmux.lab.trunk.direction import TrunkResult
from vadmux.lab.trunk.plot import trunk_figure
from vadmux.media.figure import Figure
from vadmux.media.files import FileName, output_file


@checked()
def plot_trunk(result: TrunkResult, path: FileName | None = None) -> Figure:
    """A Matplotlib figure of a run's talkers against its bearers. A `path` saves it as .png, .svg or .pdf."""
    kind = None if path is None else plot_format(str(path))
    if result.trace is None:
        raise VadmuxError("this result has no trace to draw; run it with trace=True")
    figure = trunk_figure(result)
    if path is not None:
        with output_file(path) as file:
            figure.savefig(file, format=kind)
    return figure
