"""One snapshot of a node, which Python callers, the console and the metrics all read."""

from dataclasses import dataclass, field

from vadmux.call.terminal import CallStats
from vadmux.data.ip.counters import IpStats
from vadmux.echo.control import EchoStats
from vadmux.link.counters import DatagramStats
from vadmux.node.health import HealthStats
from vadmux.node.quality import Quality
from vadmux.rtp.counters import RtpCounters
from vadmux.signalling.calls import CallsStats
from vadmux.terminal import LineStats
from vadmux.traffic.load import LoadStats
from vadmux.transport.wire import WireStats
from vadmux.trunk.counters import TrunkStats


@dataclass(frozen=True)
class ClockStats:
    """How well a node has kept time.

    A tick is late if the next was already due. `lateness_counts` is by LATENESS_BOUNDS_S, and beyond.
    """

    ticks: int
    late_ticks: int
    skipped_s: float
    lateness_counts: tuple[int, ...]
    lateness_s: float
    overdue_s: float
    short_of_cpu: bool


@dataclass(frozen=True)
class NodeStats:
    """A node as it was at one moment. It has `call` or `trunk`, and `load` if it plays synthetic talkers.

    `waiting_for` is None while the line is up, and otherwise says why it is not. `calls` is None without SIP,
    `echo` without `echo_cancel`, and `ip` without `tun`. `wire` has what it really sends, with every header.
    `quality` says how its calls have sounded in the last ten seconds, and why.
    """

    waiting_for: str | None
    came_up: bool
    line: LineStats
    call: CallStats | None
    trunk: TrunkStats | None
    load: LoadStats | None
    rtp: RtpCounters
    calls: CallsStats | None
    echo: EchoStats | None
    clock: ClockStats
    connections: int
    connections_refused: int
    connections_expired: int
    datagrams: DatagramStats
    datagrams_refused: dict[str, int]
    recording_failure: str | None
    wire: WireStats
    ip: IpStats | None = None
    quality: Quality = field(default_factory=Quality)
    health: HealthStats = field(default_factory=HealthStats)
