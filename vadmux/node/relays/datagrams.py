"""The bottleneck of `vadmux link`, which forwards format 3's datagrams just as they are."""

import asyncio
import math
import secrets
import time
from contextlib import ExitStack
from dataclasses import replace

from vadmux.link.complaints import other_key_wanted
from vadmux.link.datagram import MAGIC as OLDER_MAGIC
from vadmux.link.relay import BURST_BYTES
from vadmux.link.session import QUIET_S, DatagramRefusal
from vadmux.node.relays.base import POLL_S, WAYS, Alarms, RelaySettings
from vadmux.node.relays.circuits import CircuitRelay
from vadmux.packet_trunk.link.block_code import LONGEST_PACKET_BYTES, BlockCode
from vadmux.packet_trunk.link.handshake import Handshake
from vadmux.packet_trunk.link.hello import MAGIC, Terms, read_hello
from vadmux.packet_trunk.link.medium import UDP, Medium
from vadmux.transport.address import refuse_open_door
from vadmux.transport.udp_socket import UdpSocket
from vadmux.transport.wire import is_ipv6
from vadmux.units import LINE_RATE, Peer


class DatagramRelay(CircuitRelay):
    """A circuit between two UDP sockets. It serves one dialler at a time.

    Keys and parity work from end to end, so it needs no key. If it has one, it serves only a dialler whose
    HELLO has that key's tag.
    """

    def __init__(self, settings: RelaySettings, cleanup: ExitStack) -> None:
        assert settings.line_kbps
        buffer_bytes = BURST_BYTES * math.ceil(1000 * settings.line_kbps / LINE_RATE)
        self._near = UdpSocket(settings.listen, True, buffer_bytes)
        cleanup.callback(self._near.close)
        if not (settings.key or settings.allow_no_key):
            refuse_open_door(settings.listen, self._near.address, self._near.close)
        self._far = UdpSocket(settings.forward, False, buffer_bytes)
        cleanup.callback(self._far.close)
        self._key, self._code = settings.key or b"", BlockCode()
        self._refusals = Handshake(False, Terms(0, "", 0, False), self._key, secrets.token_bytes)
        self._dialler: Peer = None
        # When the answerer last sent more than a handshake, which shows that it has accepted the dialler.
        self._accepted_at = -math.inf
        self._alarms = Alarms()
        super().__init__(self._near.address, settings, Medium(UDP), settings.line_kbps)

    @property
    def waiting_for(self) -> str | None:
        if not self._hears("listen"):
            if self._refusals.met_wrong_key(time.perf_counter()):
                return other_key_wanted(self.address)
            return f"a peer to dial {self.address}"
        return None if self._hears("forward") else f"an answer from {self._far.address}"

    async def _run(self) -> None:
        self._near.watch(lambda: self._carry("forward"))
        self._far.watch(lambda: self._carry("return"))
        following = [
            self.health.keep_running("link", lambda: self._near.follow_name(lambda: self._hears("listen"))),
            self.health.keep_running("link", lambda: self._far.follow_name(lambda: self._hears("forward"))),
        ]
        try:
            while True:
                for way in WAYS:
                    self._carry(way)
                now = time.perf_counter()
                self._status.note(self.waiting_for, self._refusals.disagreement(now), now)
                if any(self._excess_bytes.values()):
                    self._near.warn_once("a node sends more than the circuit can queue; the rest is lost")
                self.health.advance(POLL_S)
                await asyncio.sleep(POLL_S)
        finally:
            for task in following:
                task.cancel()
            self._alarms.cancel()

    def _carry(self, way: str) -> None:
        forward = way == "forward"
        for datagram, source in (self._near if forward else self._far).read():
            if refusal := (self._refusal_of_dialler if forward else self._refusal_of_answerer)(
                datagram, source
            ):
                self._refused[refusal] += 1
            else:
                self._enter(way, datagram, self._circuit_time())
        now = self._circuit_time()
        for datagram in self._leave(way, now):
            if forward:
                self._far.send(datagram)
            elif self._dialler:
                self._near.send(datagram, self._dialler)
        due = self._circuits[way].next_due
        self._alarms.set(way, None if due is None else due - now, self._carry)

    def _refusal_of_answerer(self, datagram: bytes, source: Peer) -> DatagramRefusal | None:
        if not self._far.is_from_destination(source):
            return DatagramRefusal.STRANGER
        if not datagram.startswith((MAGIC, OLDER_MAGIC)):
            self._accepted_at = time.perf_counter()
        return None

    def _refusal_of_dialler(self, datagram: bytes, source: Peer) -> DatagramRefusal | None:
        if source == self._dialler:
            return None
        now = time.perf_counter()
        if now - min(self._heard_at["listen"], self._accepted_at) < QUIET_S:
            return DatagramRefusal.STRANGER
        if refusal := self._refusal_of_newcomer(datagram, source, now):
            for reply, to in self._refusals.outbox:
                self._near.send(reply, to)
            self._refusals.outbox.clear()
            return refusal
        self._dialler = source
        for circuit in self._circuits.values():
            circuit.medium = replace(circuit.medium, ipv6=is_ipv6(source))
        return None

    def _refusal_of_newcomer(self, datagram: bytes, source: Peer, now: float) -> DatagramRefusal | None:
        if datagram.startswith(OLDER_MAGIC):
            self._refusals.refuse_older_format(source, now)
            return DatagramRefusal.MALFORMED
        if not datagram.startswith(MAGIC) or len(datagram) > LONGEST_PACKET_BYTES:
            return DatagramRefusal.STRANGER
        if not self._key:
            return None
        for _, packet, _ in self._code.readings(datagram, 0):
            if read := read_hello(packet, self._key):
                hello, has_the_key = read
                if has_the_key:
                    return None
                self._refusals.refuse_key(hello, source, now)
                return DatagramRefusal.KEY
        return DatagramRefusal.MALFORMED
