"""The planner, for programs and notebooks."""

from vadmux.arguments import checked
from vadmux.config.commands import PlanCommand
from vadmux.config.option import declared
from vadmux.config.planning import PlanOptions
from vadmux.errors import VadmuxError
from vadmux.lab.corpus import as_recordings, load_recordings
from vadmux.lab.corpus.arrays import Recordings
from vadmux.lab.detectors.plots import plot_format
from vadmux.lab.planning.planner import Plan, make_plan, template_run
from vadmux.lab.planning.plot import plan_figure
from vadmux.media.figure import Figure
from vadmux.media.files import FileName, output_file
from vadmux.plugins import suggestion


@checked()
def plan(
    line_kbps: float,
    speech: Recordings | None = None,
    **options: object,
) -> Plan:
    """How many calls fit on a circuit of this rate, with vadmux and with RTP.

    The keywords are the options of `vadmux plan`, such as `transport`, `delay_ms`, `loss`, `erlangs` and
    `min_mos`. Shares are from 0 to 1. `speech` is as in `load_recordings`.
    """
    known = [name for name in declared(PlanOptions) if name not in PlanCommand.omits]
    if unknown := [name for name in options if name not in known]:
        raise VadmuxError(f"plan has no option {unknown[0]!r}; {suggestion(unknown[0], known)}")
    chosen = PlanOptions(line_kbps=line_kbps, **options)  # type: ignore[arg-type]
    template = template_run(chosen)
    return make_plan(chosen, template, load_recordings() if speech is None else as_recordings(speech))


@checked()
def plot_plan(plan: Plan, path: FileName | None = None) -> Figure:
    """A Matplotlib figure of a plan's calls against the rate. A `path` saves it as .png, .svg or .pdf."""
    kind = None if path is None else plot_format(str(path))
    figure = plan_figure(plan)
    if path is not None:
        with output_file(path) as file:
            figure.savefig(file, format=kind)
    return figure
