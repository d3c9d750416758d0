"""The gateway between SIP phones and the line's calls.

The user agent runs on the node's own event loop. It never calls the gateway: its events gather in a queue,
which the gateway empties after each message and each block. So neither is entered while it is at work.
"""

import asyncio
import itertools
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial

from vadmux.data.signalling import SignallingChannel
from vadmux.errors import VadmuxError, setting
from vadmux.node.legs.rtp import RtpLeg
from vadmux.node.node import Node
from vadmux.node.rtp.settings import PORT_STEP
from vadmux.node.sip.routes import follow_names
from vadmux.node.sip.sockets import SipSockets, SocketOptions
from vadmux.signalling.calls import Call, CallEvent, Cause, Step
from vadmux.sip.agent import UserAgent
from vadmux.sip.events import (
    AgentEvent,
    Answered,
    DigitSent,
    Ended,
    Held,
    LegEvent,
    MediaAgreed,
    Placed,
    Progressed,
    Refused,
)
from vadmux.sip.outgoing import Offered
from vadmux.sip.settings import SipSettings
from vadmux.transport.address import Address

log = logging.getLogger(__name__)

_HEARD_EVERY_S, _GREETING_S, _TIMER_STEP_S, _CATCH_UP_S = 4, 5, 0.05, 0.5
# To tell the far node at the end, and then to send each phone its BYE three times.
_LINE_FAREWELL_S, _PHONE_FAREWELL_S = 2, 1.6


@dataclass
class _PhoneCall:
    """A call that has a SIP leg here, with its agreed audio and the RTP leg that carries that."""

    call: Call
    audio: MediaAgreed | None = None
    rtp: RtpLeg | None = None


class Gateway:
    """A node's SIP gateway. It joins the user agent's dialogs to call control and to the node's channels."""

    def __init__(self, node: Node, settings: SipSettings, sockets: SipSockets) -> None:
        assert node.rtp
        assert node.settings.rtp.listen
        assert node.calls
        self.address = sockets.address
        self._agent = UserAgent(settings, sockets, time.monotonic)
        self._node, self._settings, self._sockets = node, settings, sockets
        self._control = node.calls.control
        self._terminal, self._receiver = node.terminal, node.rtp.receiver
        self._first_port = node.settings.rtp.listen.port
        self._calls: dict[int, _PhoneCall] = {}
        self._legs = itertools.count(2, 2)
        self._signalling: SignallingChannel | None = None
        self._started_s, self._heard_s, self._settled_s = time.monotonic(), 0.0, 0.0
        self._warned = False
        node.calls.add_gateway(self)
        self._control.watch_phones(self._take_call_event)
        self._health = node.health
        self._names_changed = asyncio.Event()
        node.watch(lambda _: self._health.attempt("sip", self._pump))
        for channel in node.channels:
            channel.detach()

    @property
    def registered(self) -> bool | None:
        return self._agent.registered

    @property
    def phones(self) -> int:
        return len(self._agent.registrar)

    @property
    def connections(self) -> int:
        return self._sockets.connections

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Enter it inside the node, so that the far end can be told at the end."""
        async with self._sockets.serving(self._agent, self._take_events):
            names = partial(follow_names, self._agent.hosts, self.address.host, self._names_changed)
            work = names, self._run_timers, self._sockets.sweep
            tasks = [self._health.keep_running("sip", each) for each in work]
            self._health.beat("sip")
            try:
                self._agent.start()
                yield
            finally:
                try:
                    await self._say_farewell()
                finally:
                    for task in tasks:
                        task.cancel()
                    await asyncio.wait(tasks)
                    self._health.forget("sip")

    def reconfigure(self, settings: SipSettings) -> None:
        """Take up other peers and users. Calls under way go on."""
        self._settings = settings
        self._agent.reconfigure(settings)
        self._names_changed.set()

    async def _say_farewell(self) -> None:
        def line_is_told() -> bool:
            return not (self._control.connected and self._signalling) or self._signalling.delivered

        self._control.close()
        self._agent.close()
        await asyncio.gather(
            _wait_for(line_is_told, _LINE_FAREWELL_S), _wait_for(lambda: self._agent.idle, _PHONE_FAREWELL_S)
        )

    async def _run_timers(self) -> None:
        while True:
            await asyncio.sleep(_TIMER_STEP_S)
            # After a stall the socket is read first, or what has been answered would be repeated.
            until_s = time.monotonic() + _CATCH_UP_S
            while not self._sockets.read_datagrams() and time.monotonic() < until_s:  # noqa: ASYNC110
                await asyncio.sleep(0)
            self._agent.run_timers()
            self._take_events()
            self._health.beat("sip")

    def _tick(self) -> None:
        self._control.tick(time.monotonic() - self._started_s, self._terminal.line_up)

    def _pump(self) -> None:
        """After each block: carry call control's bytes, and tell the user agent what has changed."""
        control, terminal = self._control, self._terminal
        self._agent.ready = False  # it stays so if this fails
        self._tick()
        signalling = terminal.data.signalling
        assert signalling
        if restarted := signalling is not self._signalling:
            self._signalling = signalling
            control.begin_session(signalling.write)
        if (data := signalling.read()) or restarted:
            control.receive(data)
            self._node.switch.reserve(control.reserved)
        self._agent.ready = control.ready
        if control.connected or not terminal.line_up:
            self._settled_s, self._warned = control.now_s, False
        elif not self._warned and control.now_s - self._settled_s > _GREETING_S:
            self._warned = True
            log.warning("the far node takes no calls: it needs %s too", setting("sip_listen"))
        if control.now_s - self._heard_s >= _HEARD_EVERY_S and self._calls:
            self._heard_s, live = control.now_s, self._receiver.live()
            channels = {leg: each.call.channel for leg, each in self._calls.items()}
            self._agent.heard(
                leg for leg, channel in channels.items() if channel is not None and live[channel]
            )
        self._take_events()

    # From the line to the phones.

    def _take_call_event(self, event: CallEvent) -> None:
        try:
            if event.step is Step.ENDED:
                self._clear(event)
            else:
                self._follow(event)
        except Exception:  # one call's failure must not end the others
            log.exception("the SIP gateway failed")
            self._control.end(event.call, Cause.UNSUPPORTED, 500)

    def _clear(self, event: CallEvent) -> None:
        call = event.call
        assert call.cause
        if call.channel is not None:
            self._node.channels[call.channel].detach()
        if call.leg is not None:
            self._calls.pop(call.leg, None)
            self._agent.end(call.leg, call.cause, event.status)

    def _follow(self, event: CallEvent) -> None:
        step, call = event.step, event.call
        assert call.channel is not None
        port = self._first_port + PORT_STEP * call.channel
        # A far synthetic talker may be heard until the far end has seized the channel too, and concealment
        # could replay it. So the channel is reset again then.
        if step in (Step.SEIZED, Step.PROCEEDING):
            self._node.switch.reserve(self._control.reserved)
            self._node.channels[call.channel].detach()
            self._attach(call, RtpLeg(sources=()))
        elif step is Step.OFFERED:
            call.leg = next(self._legs)
            self._calls[call.leg] = _PhoneCall(call)
            self._agent.dial(call.leg, Offered(port, event.parties or call.parties, call.hops, call.withheld))
        elif call.leg is None:
            return
        elif step is Step.PROGRESS:
            self._agent.progress(call.leg, port, event.status, event.early_media)
        elif step is Step.ANSWERED:
            self._agent.answer(call.leg, port)
        elif step is Step.HELD:
            self._agent.hold(call.leg, call.held_there)
            self._connect_audio(self._calls[call.leg])

    def _connect_audio(self, phone: _PhoneCall) -> None:
        if not phone.audio:
            return
        media = phone.audio.media
        address, symmetric = Address(media.host, media.port), self._settings.symmetric and media.listens
        # Behind a NAT, the address that a phone gives may lead nowhere.
        peers = [address, None] if symmetric else [address if media.listens else None]
        legs = [
            RtpLeg(
                peer,
                media.codec,
                symmetric,
                media.event_type,
                out_events=media.listens and media.out_event_type is not None,
                out_event_type=media.out_event_type,
                sources=(address, Address(phone.audio.next_hop, media.port)),
                out_payload_type=media.out_payload_type,
                rtpmap=media.rtpmap,
                out_event_rate=media.out_event_rate,
                srtp=media.srtp,
                held=phone.call.held_here or phone.call.held_there,
                signalled=True,
            )
            for peer in peers
        ]
        phone.rtp = self._attach(phone.call, *legs)

    def _attach(self, call: Call, *legs: RtpLeg) -> RtpLeg | None:
        """Attach the first that can be, or else end the call."""
        for leg in legs:
            try:
                self._node.channels[call.channel or 0].attach(leg)
                return leg
            except VadmuxError as error:
                failure = error
        log.warning("ending a call: %s", failure)
        self._control.end(call, Cause.NO_MEDIA, 488)
        return None

    # From the phones to the line.

    def _take_events(self) -> None:
        while self._agent.events:
            self._tick()
            event = self._agent.events.popleft()
            try:
                self._take_event(event)
            except Exception:
                log.exception("the SIP gateway failed")
                if not isinstance(event, Refused):
                    self._agent.fail(event.leg)

    def _take_event(self, event: AgentEvent) -> None:
        if isinstance(event, Refused):
            self._control.note_refusal(event.cause)
        elif isinstance(event, Placed):
            call = self._control.place(event.parties, event.leg, event.hops, event.withheld)
            if not call.cause:
                self._calls[event.leg] = _PhoneCall(call)
        elif phone := self._calls.get(event.leg):
            self._take_leg_event(phone, event)

    def _take_leg_event(self, phone: _PhoneCall, event: LegEvent) -> None:
        match event:
            case MediaAgreed():
                phone.audio = event
                self._connect_audio(phone)
            case Progressed():
                self._control.progress(phone.call, event.status, event.early_media)
            case Answered():
                self._control.answer(phone.call)
            case Held():
                self._control.hold(phone.call, event.held)
                self._connect_audio(phone)
            case DigitSent() if phone.rtp:
                phone.rtp.play_digit(event.digit, event.duration_ms)
            case Ended():
                self._control.end(phone.call, event.cause, event.status)


@asynccontextmanager
async def open_gateway(node: Node, options: SocketOptions, settings: SipSettings) -> AsyncIterator[Gateway]:
    """Take the sockets. Nothing is sent or answered until the gateway is `running`."""
    with ExitStack() as cleanup:
        yield Gateway(node, settings, SipSockets(options, settings, cleanup))


async def _wait_for(condition: Callable[[], bool], seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.01)
