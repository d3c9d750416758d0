"""A live node's calls: call control, with its admission, its synthetic calls and its call log."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

from vadmux.media.files import FileName
from vadmux.media.line_log import LineLog
from vadmux.node.call_log import CallLog
from vadmux.node.health import Health
from vadmux.node.quality import QualityMeter
from vadmux.signalling.admission import Admission
from vadmux.signalling.calls import Call, CallsStats, Cause
from vadmux.signalling.control import CallControl
from vadmux.terminal import Sent, Terminal
from vadmux.traffic.calls import Traffic
from vadmux.traffic.load import SyntheticLoad
from vadmux.transport.address import Address
from vadmux.trunk.base import SpeechSent, Trunk
from vadmux.units import FRAME_RATE

if TYPE_CHECKING:
    from vadmux.node.rtp.ports import RtpPorts
    from vadmux.sip.settings import SipSettings


@dataclass(frozen=True)
class CallHandling:
    """How a node treats calls. It is `signalled` if it will have a gateway, and so calls to the far node."""

    signalled: bool
    give_up_s: float
    admit_freezeout: float | None = None
    traffic: Traffic | None = None
    seed: int = 0
    log_path: FileName | None = None


class PhoneGateway(Protocol):
    """What a node reports of the gateway that brings it real calls."""

    @property
    def address(self) -> Address: ...
    @property
    def registered(self) -> bool | None: ...
    @property
    def phones(self) -> int: ...
    @property
    def connections(self) -> int: ...
    def reconfigure(self, settings: "SipSettings") -> None: ...


class NodeCalls:
    """All the calls of one node, real and synthetic. A gateway places and answers calls through `control`."""

    def __init__(
        self,
        handling: CallHandling,
        role: str,
        terminal: Terminal,
        rtp: "RtpPorts | None",
        load: SyntheticLoad | None,
        health: Health,
        quality: QualityMeter,
    ) -> None:
        self._health, self._quality = health, quality
        self._handling, self._role, self._terminal = handling, role, terminal
        self._rtp, self._load = rtp, load
        self._trunk = terminal if isinstance(terminal, Trunk) else None
        self._admission: Admission | None = None
        self.limit_freezeout(handling.admit_freezeout)
        # With no far end to share them with, a node takes channels in the order that the lab does.
        dialler = role == "tx" or not handling.signalled
        self.control = CallControl(terminal.channels, dialler, handling.give_up_s, self._admits)
        self._offered = None
        if load and handling.traffic:
            self._offered = load.offer_calls(self.control, handling.traffic, handling.seed)
        # The synthetic calls' clock starts when the line first comes up.
        self._first_frame: int | None = None
        self._gateway: PhoneGateway | None = None
        self._log: CallLog | None = None

    @property
    def gateway_address(self) -> Address | None:
        return self._gateway.address if self._gateway else None

    def add_gateway(self, gateway: PhoneGateway) -> None:
        self._gateway = gateway

    def limit_freezeout(self, limit: float | None) -> None:
        """Set or lift the limit that new calls are admitted by. The activity measured so far is kept."""
        if limit is None or not self._trunk:
            self._admission = None
        elif self._admission:
            self._admission.limit = limit
        else:
            self._admission = Admission(self._trunk.sizes, limit)

    def reconfigure_gateway(self, settings: "SipSettings") -> None:
        if self._gateway:
            self._gateway.reconfigure(settings)

    def note_state(self, draining: bool, overloaded: bool) -> None:
        """The node calls this at every tick. A call is of no use unless SIP and RTP both work."""
        broken = "sip" in self._health.failing or "rtp" in self._health.failing
        self.control.block(Cause.DRAINING if draining else Cause.NO_LINE if broken else None)
        self.control.overloaded = overloaded

    @contextmanager
    def running(self) -> Iterator[None]:
        """Open the call log. At the end, clear and log the calls that are left."""
        with ExitStack() as cleanup:
            if (path := self._handling.log_path) is not None:
                lines = cleanup.enter_context(closing(LineLog(path)))
                self._log = log = CallLog(lines, self._role, self._terminal, self._rtp, self._quality)
                self.control.watch(lambda event: self._health.attempt("calls", log.take_event, event))
            cleanup.callback(self.control.close)
            yield

    def end(self, call: Call) -> None:
        """End a call at the operator's wish."""
        self.control.end(call)

    def stats(self) -> CallsStats:
        admission = self._admission
        return replace(
            self.control.stats(),
            registered=self._gateway.registered if self._gateway else None,
            phones=self._gateway.phones if self._gateway else 0,
            connections=self._gateway.connections if self._gateway else 0,
            most_talkers=admission.most_talkers() if admission else None,
            activity=admission.activity if admission else None,
            log=self._log.stats() if self._log else None,
        )

    def note_sent(self, sent: Sent) -> None:
        """The node calls this after each block that its terminal has sent."""
        terminal = self._terminal
        if not self._handling.signalled:  # a gateway keeps the time itself, by the system's clock
            self.control.tick(terminal.frames_sent / FRAME_RATE, terminal.line_up)
        if self._log and isinstance(sent, SpeechSent):
            self._log.count(sent)
        if self._admission and self._trunk:
            self._admission.measure(self._trunk)
        if offered := self._offered:
            if self._first_frame is not None:
                offered.advance((terminal.frames_sent - self._first_frame) / FRAME_RATE)
            elif terminal.line_up:
                self._first_frame = terminal.frames_sent
            if offered.needs_fill and terminal.line_up:
                offered.fill(self._admission.most_talkers() if self._admission else terminal.channels)

    def _admits(self, calls: int) -> bool:
        """Synthetic talkers count, in calls or not. If they fill the trunk, a new call replaces one."""
        if not self._admission:
            return True
        taken = self.control.channels_in_calls()
        if self._load:
            taken.update(self._load.channels_in_calls())
        return min(len(taken) + 1, self._terminal.channels) <= self._admission.most_talkers()
