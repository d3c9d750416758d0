"""The gateway between SIP phones and the line's calls."""

import asyncio
import itertools
import logging
import socket
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from vadmux.data.signalling import SignallingChannel
from vadmux.errors import VadmuxError, setting
from vadmux.node.legs.rtp import RtpLeg
from vadmux.node.node import Node
from vadmux.node.rtp.settings import PORT_STEP
from vadmux.signalling.calls import Call, CallEvent, Cause, Parties, Step
from vadmux.sip.process import AgentProcess
from vadmux.sip.sdp import Media
from vadmux.sip.settings import SipSettings
from vadmux.terminal import LineEvent
from vadmux.transport.address import Address, address_of, listen

log = logging.getLogger(__name__)

_HEARD_EVERY_S, _GREETING_S, _FAREWELL_S, _RESTART_S = 4, 5, 2, 1

# A burst of calls must not hold up the clock, yet a busy clock must let more than one message in.
_MOST_AT_ONCE = 64


class Gateway:
    """A node's SIP gateway. It joins the user agent's dialogs to call control and to the node's channels.

    The user agent runs in a process of its own, and each of its messages calls the `_on_` method of that
    name.
    """

    def __init__(self, node: Node, settings: SipSettings, sip: socket.socket, agent: AgentProcess) -> None:
        assert node.rtp
        assert node.settings.rtp.listen
        assert node.calls
        self.agent, self.address = agent, address_of(sip)
        # None if it does not register with a PBX.
        self.registered = False if settings.user else None
        self._node, self._settings, self._sip = node, settings, sip
        self._control = node.calls.control
        self._terminal, self._receiver = node.terminal, node.rtp.receiver
        self._first_port = node.settings.rtp.listen.port
        self._calls: dict[int, Call] = {}
        self._legs = itertools.count(2, 2)
        self._signalling: SignallingChannel | None = None
        self._started_s, self._heard_s, self._settled_s = time.monotonic(), 0.0, 0.0
        self._ready = self._warned = self._restarting = False
        node.calls.add_gateway(self)
        self._control.watch_phones(self._take_event)
        node.watch(self._pump)
        for channel in node.channels:
            channel.detach()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Enter it inside the node, so that the far end can be told at the end."""
        serving = asyncio.create_task(self._serve())
        try:
            yield
        finally:
            self._control.close()
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_FAREWELL_S):
                        while self._ready and self._signalling and not self._signalling.delivered:  # noqa: ASYNC110
                            await asyncio.sleep(0.01)
            finally:
                serving.cancel()
                await asyncio.wait([serving])

    async def _serve(self) -> None:
        handled = itertools.count(1)
        while True:
            self.agent.tell("start")
            self.agent.tell("ready", self._ready)
            async for name, *arguments in self.agent.messages():
                self._tick()
                try:
                    getattr(self, f"_on_{name}")(*arguments)
                except Exception:  # one call's failure must not end the others
                    log.exception("the SIP gateway failed")
                if next(handled) % _MOST_AT_ONCE == 0:
                    await asyncio.sleep(0)
            log.error("the SIP agent's process has ended; its calls are cleared, and it is started again")
            self._restarting = True
            self._control.end_all(Cause.RESTART)
            await self.agent.stop()
            await self._start_agent()
            self._restarting = False

    async def _start_agent(self) -> None:
        while True:
            await asyncio.sleep(_RESTART_S)
            with suppress(VadmuxError, OSError):
                self.agent = await AgentProcess.start(self._sip, self._settings)
                return

    def _tick(self) -> None:
        self._control.tick(time.monotonic() - self._started_s, self._terminal.line_up)

    def _pump(self, _: LineEvent) -> None:
        """After each block: carry call control's bytes, and tell the user agent what has changed."""
        control, terminal = self._control, self._terminal
        self._tick()
        signalling = terminal.data.signalling
        assert signalling
        if restarted := signalling is not self._signalling:
            self._signalling = signalling
            control.begin_session(signalling.write)
        if (data := signalling.read()) or restarted:
            control.receive(data)
            self._node.switch.reserve(control.reserved)
        if self._ready != (ready := control.ready):
            self._ready = ready
            self.agent.tell("ready", ready)
        if ready or not terminal.line_up:
            self._settled_s, self._warned = control.now_s, False
        elif not self._warned and control.now_s - self._settled_s > _GREETING_S:
            self._warned = True
            log.warning("the far node takes no calls: it needs %s too", setting("sip_listen"))
        if control.now_s - self._heard_s >= _HEARD_EVERY_S and self._calls:
            self._heard_s, live = control.now_s, self._receiver.live()
            self.agent.tell("heard", [leg for leg, call in self._calls.items() if live[call.channel]])

    def _take_event(self, event: CallEvent) -> None:
        step, call = event.step, event.call
        if step is Step.ENDED:
            if call.channel is not None:
                self._node.channels[call.channel].detach()
            if call.leg is not None:
                self._calls.pop(call.leg, None)
                self.agent.tell("end", call.leg, call.cause, event.status)
            return
        assert call.channel is not None
        port = self._first_port + PORT_STEP * call.channel
        # A far synthetic talker may be heard until the far end has seized the channel too, and concealment
        # could replay it. So the channel is reset again then.
        if step in (Step.SEIZED, Step.PROCEEDING):
            self._node.switch.reserve(self._control.reserved)
            self._node.channels[call.channel].detach()
            self._attach(call, RtpLeg(sources=()))
        elif self._restarting:
            self._control.end(call, Cause.RESTART)
        elif step is Step.OFFERED:
            call.leg = next(self._legs)
            self._calls[call.leg] = call
            self.agent.tell("dial", call.leg, port, call.parties, call.hops)
        elif step is Step.PROGRESS:
            self.agent.tell("progress", call.leg, port, event.status, event.early_media)
        else:
            self.agent.tell("answer", call.leg, port)

    def _attach(self, call: Call, *legs: RtpLeg) -> None:
        """Attach the first that can be, or else end the call."""
        for leg in legs:
            try:
                self._node.channels[call.channel or 0].attach(leg)
                return
            except VadmuxError as error:
                failure = error
        log.warning("ending a call: %s", failure)
        self._control.end(call, Cause.NO_MEDIA, 488)

    # What the user agent says.

    def _on_place(self, leg: int, parties: Sequence[str], hops: int) -> None:
        if not (call := self._control.place(Parties(*parties), leg, hops)).cause:
            self._calls[leg] = call

    def _on_media(self, leg: int, next_hop: str, fields: Sequence[Any]) -> None:
        if call := self._calls.get(leg):
            media = Media(*fields)
            phone, symmetric = Address(media.host, media.port), self._settings.symmetric and media.listens
            events = (
                media.event_type,
                media.listens and media.out_event_type is not None,
                media.out_event_type,
            )
            # Behind a NAT, the address that a phone gives may lead nowhere.
            peers = [phone, None] if symmetric else [phone if media.listens else None]
            sources = phone, Address(next_hop, media.port)
            self._attach(call, *(RtpLeg(peer, media.codec, symmetric, *events, sources) for peer in peers))

    def _on_progress(self, leg: int, status: int, early_media: bool) -> None:
        if call := self._calls.get(leg):
            self._control.progress(call, status, early_media)

    def _on_answer(self, leg: int) -> None:
        if call := self._calls.get(leg):
            self._control.answer(call)

    def _on_ended(self, leg: int, cause: str, status: int) -> None:
        if call := self._calls.get(leg):
            self._control.end(call, Cause(cause), status)

    def _on_refused(self, cause: str) -> None:
        self._control.note_refusal(Cause(cause))

    def _on_registered(self, registered: bool) -> None:
        self.registered = registered

    def _on_log(self, level: int, text: str) -> None:
        log.log(level, "%s", text)


@asynccontextmanager
async def open_gateway(node: Node, address: Address, settings: SipSettings) -> AsyncIterator[Gateway]:
    """Take the socket and start the user agent. Nothing is sent until the gateway is `running`."""
    with listen(address, socket.SOCK_DGRAM, _make_room) as sip:
        agent, gateway = await AgentProcess.start(sip, settings), None
        try:
            yield (gateway := Gateway(node, settings, sip, agent))
        finally:
            await (gateway.agent if gateway else agent).stop()


def _make_room(sip: socket.socket) -> None:
    """For calls that come all at once."""
    with suppress(OSError):
        sip.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
