"""The options that make a node, or the demo, carry a trunk."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from vadmux.cli.output import warn
from vadmux.errors import VadmuxError

if TYPE_CHECKING:
    from vadmux.node.trunk.node import Crowd
    from vadmux.trunk.plan import TrunkPlan

Talkers = Annotated[int | None, Option(help="Carry a trunk of this many talkers. Default: one call.")]
Bearers = Annotated[int | None, Option(help="The lines of 56 kbps that they share.")]
Speech = Annotated[
    str | None, Option(metavar="FOLDER", help="Play the simulator's talkers, made from these recordings.")
]
Activity = Annotated[float | None, Option(help="Share of the time that each of them talks. Default: 0.4.")]
TalkspurtS = Annotated[float | None, Option(help="Mean length of their talkspurts. Default: 1.")]


def refuse_any(why: str, **options: object) -> None:
    """Refuse the first of the options that was given."""
    for name, value in options.items():
        if value is not None and value is not False and value != []:
            raise VadmuxError(f"--{name.replace('_', '-')} {why}")


def trunk_plan(talkers: int | None, bearers: int | None, bit_dropping: bool) -> "TrunkPlan | None":
    if talkers is None and bearers is None:
        refuse_any("needs --talkers and --bearers", bit_dropping=bit_dropping)
        return None
    if talkers is None or bearers is None:
        raise VadmuxError("a trunk needs both --talkers and --bearers")
    from vadmux.trunk.plan import TrunkPlan

    return TrunkPlan(talkers, bearers, bit_dropping)


def make_crowd(plan: "TrunkPlan", speech: str | None, **settings: Any) -> "Crowd":
    """The very talkers that `vadmux trunk` has with these settings. Those that are None take its defaults."""
    from vadmux.lab.corpus import load_recordings
    from vadmux.lab.trunk.crowd import Crowd
    from vadmux.lab.trunk.settings import TrunkRun

    run = TrunkRun(
        plan.talkers, plan.bearers, **{name: each for name, each in settings.items() if each is not None}
    )
    return Crowd(run, load_recordings(speech, warn), plan.talkers)
