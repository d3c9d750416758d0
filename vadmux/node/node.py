"""A live node: a terminal on a clock, with its link, its channels and its services."""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol, TypeVar

from vadmux.arguments import checked
from vadmux.call.terminal import CallStats
from vadmux.echo.control import EchoControl
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.node.calls import CallHandling, NodeCalls
from vadmux.node.channels import Channel
from vadmux.node.clock import TICK_S, CpuWatch, Pacer, TickSchedule, run_clock
from vadmux.node.health import Health
from vadmux.node.kernels import make_terminal
from vadmux.node.legs.file import FileLeg
from vadmux.node.legs.python import Unclaimed
from vadmux.node.legs.recorder import Recorder
from vadmux.node.quality import QualityMeter
from vadmux.node.services.services import Services
from vadmux.node.settings import NodeSettings
from vadmux.node.stats import ClockStats, NodeStats
from vadmux.node.status import LineStatus
from vadmux.node.switch import Switch
from vadmux.node.wire_log import WireLog
from vadmux.rtp.counters import RtpCounters
from vadmux.terminal import LineEvent
from vadmux.traffic.load import SyntheticLoad
from vadmux.transport.address import Address, address_of, listen
from vadmux.transport.base import Arrival, Transport
from vadmux.trunk.base import SpeechSent, Trunk
from vadmux.trunk.counters import TrunkStats
from vadmux.units import FRAME_RATE, TICK_FRAMES

if TYPE_CHECKING:
    from vadmux.node.rtp.ports import RtpPorts
    from vadmux.traffic.talkers import SyntheticTalkers

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# RTP moves in packets of 20 ms, so it gains little from a finer tick. Interactive data can wait as long.
_PACKET_TICKS = 2
# With so many phones, always taking two ticks at a time saves a fifth of the CPU, for 30 ms of delay.
_MANY_PHONES = 64
_FLUSH_S, _FAREWELL_S = 5, 0.4
DRAIN_S, _LONGEST_DRAIN_S = 600, 86_400


class NodeConsole(Protocol):
    """What a node reports of the web console that shows it."""

    @property
    def url(self) -> str: ...


class Node:
    """One end of a live call or trunk, as `dial` and `answer` give it. A call has one of `channels`.

    `address` is the link's; on a serial port its host is the device.
    `data_address`, `sip_address` and `console_url` are those that it serves.
    """

    def __init__(
        self,
        link: Transport,
        dialler: bool,
        settings: NodeSettings,
        cleanup: ExitStack,
        talkers: "SyntheticTalkers | None" = None,
        calls: CallHandling | None = None,
    ) -> None:
        """It takes its sockets and checks its inputs. Nothing is written or sent until it is entered."""
        self.settings, self.role = settings, "tx" if dialler else "rx"
        self.health = Health(self.role)
        self._link, self.address, self._cleanup = link, link.address, cleanup
        epoch = secrets.randbits(32)
        self.terminal = terminal = make_terminal(settings, dialler, epoch, link.packet_link, self.health)
        self._echo = EchoControl(terminal.channels, concentrated=True) if settings.echo_cancel else None
        self.services = Services(terminal.data, dialler, settings, self.health)
        cleanup.callback(self.services.close)
        data_listen = settings.address("data_listen", any_port=True)
        self._listener = data_listen and cleanup.enter_context(
            listen(data_listen, socket.SOCK_STREAM, self.services.tunnel.prepare)
        )
        self.data_address = address_of(self._listener) if self._listener else None
        self._console: NodeConsole | None = None
        self.rtp: RtpPorts | None = None
        if (rtp := settings.rtp).listen or rtp.out:
            from vadmux.node.rtp import ports  # only when wanted: aiortc is slow to load

            self.rtp = cleanup.enter_context(ports.RtpPorts(rtp, terminal.channels))
        self._quality = QualityMeter(terminal, self.rtp.receiver if self.rtp and rtp.listen else None)
        self._load: SyntheticLoad | None = None
        if talkers and isinstance(terminal, Trunk):
            self._load = SyntheticLoad(talkers, terminal)
        self.calls = (
            NodeCalls(calls, self.role, terminal, self.rtp, self._load, self.health, self._quality)
            if calls
            else None
        )
        unclaimed = Unclaimed(terminal.channels) if settings.holds_for_caller else None
        banks = [bank for bank in (self.rtp, self._load, unclaimed) if bank is not None]
        self.switch = Switch(terminal, banks, self._echo, self.health)
        cleanup.callback(self.switch.close)
        self.channels: Sequence[Channel] = tuple(
            Channel(each, self.switch, unclaimed) for each in range(terminal.channels)
        )
        self._audio: FileLeg | None = None
        if settings.audio:
            options = settings.channel, settings.raw_rate, settings.loop, settings.encoding
            self._audio = FileLeg(settings.audio, *options)
            self.channels[0].attach(self._audio)
        self._watchers: list[Callable[[LineEvent], None]] = []
        self._pacer, self._cpu, self._status = Pacer(time.perf_counter()), CpuWatch(), LineStatus(self.role)
        self._wire_log = WireLog(self.role, link)
        self._ticked = asyncio.Event()
        self._skipped_ticks = 0
        self._drain_ends: float | None = None
        self._drained: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def sip_address(self) -> Address | None:
        """Where its SIP gateway listens, if it has one."""
        return self.calls.gateway_address if self.calls else None

    @property
    def console_url(self) -> str | None:
        """Where its web console is, if it has one."""
        return self._console.url if self._console else None

    def add_console(self, console: NodeConsole) -> None:
        """Take note of the web console that shows this node. `dial` and `answer` do so."""
        self._console = console

    @checked()
    def watch(self, watcher: Callable[[LineEvent], None]) -> None:
        """Call `watcher` with each block that the node sends or plays. The clock waits for it.

        A watcher that raises an error is reported, and is not called again.
        """
        self._watchers = [*self._watchers, watcher]

    def unwatch(self, watcher: Callable[[LineEvent], None]) -> None:
        """Stop calling a watcher."""
        # The list is replaced, never changed, so a watcher may leave while it is being gone through.
        self._watchers = [each for each in self._watchers if each != watcher]

    @checked()
    def drain(self, seconds: float = DRAIN_S) -> None:
        """Refuse new calls, and let `wait_stopped` return when the last call ends, or after `seconds`."""
        require_range("the seconds to drain for", seconds, 0, _LONGEST_DRAIN_S)
        self._drain_ends = time.perf_counter() + seconds
        log.info("%s is draining: it takes no new calls, and stops within %g s", self.role, seconds)

    @property
    def calls_under_way(self) -> int:
        """Its calls. On a node with no call control, each phone that is sending RTP counts as one."""
        if self.calls:
            return len(self.calls.control.channels_in_calls())
        return int(self.rtp.receiver.live().sum()) if self.rtp else 0

    async def wait_ready(self) -> None:
        """Return once the line is up. Ends that disagree are an error."""
        await self._until(lambda: self.terminal.line_up or self._problem)
        if problem := self._problem:
            raise VadmuxError(problem)

    async def wait_stopped(self) -> None:
        """Wait for as long as the node runs, or until it is drained. If it fails, that error is raised."""
        await asyncio.wait([self._running, self._drained], return_when=asyncio.FIRST_COMPLETED)
        if self._running.done() and not self._running.cancelled():
            self._running.result()

    async def open_connection(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """Connect through the line, to the far node's `accept`, `data_connect` or `data_listen`."""
        return (await self._until(self.services.tunnel.open)).streams

    async def accept(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """The next connection from the far node. Each waits for up to `join_seconds` to be accepted."""
        return (await self._until(self.services.tunnel.accept)).streams

    @checked()
    def set_load(
        self, talkers: float | None = None, activity: float | None = None, erlangs: float | None = None
    ) -> None:
        """Change how many synthetic talkers are in calls, how much each talks, or the calls offered."""
        if not self._load:
            raise VadmuxError(f"only a trunk that plays {setting('speech')} has a load to move")
        self._load.change(talkers, activity, erlangs)

    def stats(self) -> NodeStats:
        """A snapshot of its counters and its state."""
        own, pacer, tunnel = self.terminal.stats(), self._pacer, self.services.tunnel
        link = self._link.stats(time.perf_counter())
        failures = (leg.failure for leg in self.switch.legs_of())
        return NodeStats(
            waiting_for=self._waiting_for(),
            came_up=self._status.came_up,
            line=replace(self.terminal.line_stats(), problem=self._problem),
            call=own if isinstance(own, CallStats) else None,
            trunk=own if isinstance(own, TrunkStats) else None,
            load=self._load.stats() if self._load else None,
            rtp=self.rtp.counters() if self.rtp else RtpCounters(),
            calls=self.calls.stats() if self.calls else None,
            echo=self._echo.stats() if self._echo else None,
            clock=ClockStats(
                pacer.ticks,
                pacer.late_ticks,
                pacer.skipped_ticks * TICK_S,
                tuple(pacer.lateness_counts),
                pacer.lateness_sum_s,
                max(time.perf_counter() - pacer.deadline, 0),
                self._cpu.behind,
            ),
            connections=len(tunnel.connections),
            connections_refused=tunnel.refused,
            connections_expired=tunnel.expired,
            datagrams=link.datagrams,
            datagrams_refused=link.refused,
            recording_failure=next(filter(None, failures), None),
            wire=link.wire,
            quality=self._quality.recent(),
            ip=datagrams.stats() if (datagrams := self.terminal.data.datagrams) else None,
            health=self.health.stats(self._drain_ends and max(self._drain_ends - time.perf_counter(), 0)),
        )

    async def __aenter__(self) -> "Node":
        if self.calls:
            self._cleanup.enter_context(self.calls.running())
        for channel, path in self.settings.recordings:
            self.channels[channel].attach(Recorder(str(path), self.settings.raw_out_rate))
        self._running = asyncio.create_task(self._run())
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            await self._say_goodbye(orderly=kind is None)
        finally:
            self._running.cancel()
            await asyncio.wait([self._running])
            failure = None if self._running.cancelled() else self._running.exception()
        # Whatever else went wrong in the caller's block most likely followed from it.
        if failure and (kind is None or issubclass(kind, Exception)):
            raise failure

    async def _run(self) -> None:
        with ExitStack() as at_the_end:
            for close in self._ticked.set, self.switch.close, self.services.close:
                at_the_end.callback(close)
            if self._listener:
                loop, new_client = asyncio.get_running_loop(), self.services.tunnel.new_client
                at_the_end.callback((await loop.create_server(new_client, sock=self._listener)).close)
            at_the_end.callback(self.health.keep_running("link", self._link.run).cancel)
            if self.rtp:
                at_the_end.callback(self.health.keep_running("rtp", self.rtp.run).cancel)
            self._pacer = Pacer(time.perf_counter())
            self._schedule = TickSchedule(self._pacer)
            await run_clock(self._pacer, self._tick)

    async def _until(self, found: Callable[[], Result | None]) -> Result:
        """Wait until `found` returns something. It is asked after each tick."""
        while not self._running.done():
            if result := found():
                return result
            self._ticked.clear()
            await self._ticked.wait()
        await self.wait_stopped()
        raise VadmuxError("the node has stopped")

    async def _say_goodbye(self, orderly: bool) -> None:
        """Send what callers have finished with. Then reset what is open, and tell the far end in silence."""
        terminal, services = self.terminal, self.services
        with suppress(Exception):  # the node has failed, or the far end takes too long
            async with asyncio.timeout(_FLUSH_S if orderly else 0):
                tail_ends = terminal.frames_sent
                if any(leg.flushes for leg in self.switch.legs_of()):
                    tail_ends += terminal.delay_frames + 5 * TICK_FRAMES
                await self._until(lambda: terminal.frames_sent >= tail_ends)
                self.switch.mute()
                await self._until(lambda: not (services.flushing and terminal.in_sync))
        self.switch.mute()
        to_tell = services.tunnel.connections and terminal.in_sync
        services.close()
        if to_tell and not self._running.done():
            await asyncio.sleep(_FAREWELL_S)

    def _tick(self, frames: int, now: float) -> None:
        terminal, switch, rtp = self.terminal, self.switch, self.rtp
        if skipped := (self._pacer.skipped_ticks - self._skipped_ticks) * TICK_FRAMES:
            self._skipped_ticks = self._pacer.skipped_ticks
            terminal.skip(skipped)
            switch.skip(skipped)
        typing = terminal.data.has_floor and (self.services.tunnel.connections or self.services.tun)
        ticks = min(terminal.batch_ticks, _PACKET_TICKS) if rtp or typing else terminal.batch_ticks
        if rtp and terminal.channels >= _MANY_PHONES:
            ticks = _PACKET_TICKS
        listening = switch.listening
        to_play, to_send = self._schedule.share(frames, listening, switch.talking, ticks)
        terminal.low_latency = listening or bool(rtp and rtp.sends)
        played = terminal.receive(self._read_link(now), to_play) if to_play else ()
        self.services.pump(0 if terminal.line_up else frames / FRAME_RATE)
        # Sending comes before decoding, since the far end is waiting for it.
        for done in range(0, to_send, terminal.longest_block):
            count = min(terminal.longest_block, to_send - done)
            terminal.backlog_bytes = self._link.backlog_bytes(now)
            self._link.send(sent := terminal.transmit(count, switch.speech(count)), now)
            if isinstance(sent, SpeechSent):
                self._wire_log.note_vbd_failures(sent.vbd_failures, now)
            self._tell(sent)
            if self.calls:
                self.health.attempt("calls", self.calls.note_sent, sent)
        for piece in played:
            switch.play(piece)
            self._tell(piece)
        if rtp:
            self.health.attempt("rtp", rtp.send_reports)
        self._supervise(frames, now)
        self._report(now)

    def _read_link(self, now: float) -> Sequence[Arrival]:
        arrivals = self._link.receive(now)
        self._link.note_read_late(time.perf_counter() - now)
        return arrivals

    def _tell(self, event: LineEvent) -> None:
        self._quality.take(event)
        for watcher in self._watchers:
            try:
                watcher(event)
            except Exception as error:
                self.unwatch(watcher)
                name = getattr(watcher, "__qualname__", type(watcher).__name__)
                self.health.note_dropped("watcher", f"the watcher {name}", error)

    def _supervise(self, frames: int, now: float) -> None:
        if self._audio:
            self._audio.check_input()
        self.health.advance(frames / FRAME_RATE)
        self._cpu.measure(time.thread_time, now)
        if self.calls:
            overloaded = self._cpu.has_no_room and not self.settings.admit_overload
            self.calls.note_state(self._drain_ends is not None, overloaded)
        if self._drain_ends is None or self._drained.done():
            return
        if not (left := self.calls_under_way) or now >= self._drain_ends:
            log.info("%s is drained%s", self.role, f", but for {left} calls that are ended" if left else "")
            self._drained.set_result(None)

    def _report(self, now: float) -> None:
        self._wire_log.look(self.terminal.line_up, now)
        self._status.note(self._waiting_for(), self._problem, now)
        self._status.note_fallback(self.terminal.fallback)
        if self._cpu.changed(self._pacer):
            if self._cpu.behind:
                log.warning(
                    "%s is short of CPU: ticks run late, and audio is dropped to bound the delay", self.role
                )
            else:
                log.info("%s is keeping up again", self.role)
        self._ticked.set()

    @property
    def _problem(self) -> str | None:
        return self._link.problem or self.terminal.problem

    def _waiting_for(self) -> str | None:
        terminal = self.terminal
        if problem := self._problem:
            return f"the ends to agree: {problem}"
        if terminal.line_up:
            return None
        if terminal.hears_bits and not (self._link.packet_link and self._link.waiting_for):
            return "sync: line bits are arriving, but their frames have not been found"
        return self._link.waiting_for or "line bits: the link is connected, but nothing comes from beyond it"
