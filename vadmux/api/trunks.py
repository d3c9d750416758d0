"""A trunk's plot, for programs and notebooks."""

from vadmux.errors import VadmuxError
from vadmux.lab.detectors.plots import plot_format
from vadmux.lab.trunk.direction import TrunkResult
from vadmux.lab.trunk.plot import draw_trunk
from vadmux.media.files import FileName, output_file


def plot_trunk(result: TrunkResult, path: FileName) -> None:
    """Draw a run's talkers against its bearers, in a .png, .svg or .pdf file."""
    kind = plot_format(str(path))
    if result.trace is None:
        raise VadmuxError("this result has no trace to draw; run it with trace=True")
    with output_file(path) as file:
        draw_trunk(result, file, kind)
