"""Options of the planner: the circuit, its traffic, and how calls must sound."""

from vadmux.config.audio import NoiseOptions
from vadmux.config.line import LineOptions
from vadmux.config.option import REQUIRED, option, option_group, variant
from vadmux.config.trunk import LabTrunkOptions, TalkerOptions, TrafficOptions, TrunkOptions
from vadmux.config.voice import DetectorOptions
from vadmux.plugins import NameOrPlugin


@option_group
class PlanOptions(TalkerOptions, NoiseOptions, LineOptions):
    """What the planner is told about a circuit."""

    section = TrunkOptions.section

    line_kbps: float = variant(
        TrunkOptions,
        "line_kbps",
        default=REQUIRED,
        help="The circuit's rate each way. Every header counts against it.",
        requires=(),
    )
    transport: str = variant(LabTrunkOptions, "transport", default="udp", requires=())
    keyed: bool = option(
        False, "Authenticate the packets: ours with a shared key's tag, and RTP with SRTP's."
    )
    erlangs: float | None = variant(
        TrafficOptions,
        "erlangs",
        help="The load of calls in the busy hour, for which blocking is worked out.",
        requires=(),
        section=TrunkOptions.section,
    )
    min_mos: float | None = option(
        None,
        "The least mean opinion score of a call, by the E-model, with the line's delay and faults.",
        range=(1, 4.4),
        if_omitted="sound about as good as G.729",
    )
    detector: NameOrPlugin = variant(DetectorOptions, "detector")
