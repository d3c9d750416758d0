"""Which phone is at each channel, for as long as it is there. RFC 7362 calls this latching.

from                       what                                  then
anyone, at a free channel  RTP or a keep-alive (RFC 6263)        that is the phone
another address            the audio that the receiver is using  that is the phone now
the phone                  RTP, RTCP or a keep-alive             it is kept for a minute more
the phone                  a BYE for its SSRC                    it is forgotten
a phone that has left      late packets                          nothing, unless they go on: it has come back

In a signalled call, only signalling ends the latch: some phones say BYE at each re-INVITE, and one that is
held may send nothing.

A NAT may give a phone's RTCP any port, so that is known by its host and its SSRC.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from vadmux.jit import bank_kernel
from vadmux.rtp.datagrams import SOURCE_BYTES, is_rtcp, number
from vadmux.rtp.formats import HEADER_BYTES
from vadmux.rtp.sources import Sources
from vadmux.units import Array, Bytes, Ints

TIMEOUT_S = 60.0
# Some phones say BYE at a hold, and resume with the same SSRC. Late packets come soon, and are few.
_STRAGGLING_S, _PACKETS_TO_RETURN, _REMEMBERED_S = 1.0, 10, 10.0
_BYE, _STUN_COOKIE, _NO_SSRC = 203, b"\x21\x12\xa4\x42", -1
_KNOWN = np.dtype([("address", "u1", SOURCE_BYTES), ("ssrc", "i8"), ("heard_s", "f8")], align=True)


def port_above(address: bytes, step: int = 1) -> bytes:
    """The address `step` ports higher. It is a Linux sockaddr: the family, the port, and then the host."""
    return address[:2] + ((int.from_bytes(address[2:4]) + step) % 2**16).to_bytes(2) + address[4:]


@dataclass
class Phone:
    """The RTP endpoint that a channel has latched on to."""

    address: bytes
    # Its reports come from here, and ours go there.
    rtcp_address: bytes
    # The newest is last.
    ssrcs: deque[int] = field(default_factory=lambda: deque(maxlen=4))
    left_s: float = 0.0
    late_packets: int = 0

    def sent(self, source: bytes, ssrc: int, by_rtcp: bool) -> bool:
        if not by_rtcp:
            return source == self.address
        named = ssrc in self.ssrcs and source[4:] == self.address[4:]
        return named or source in (self.address, self.rtcp_address)


@bank_kernel
def _sift(known: Array, now_s: float, data: Bytes, datagrams: Array, unusual: Ints) -> int:
    """Note the RTP of known phones, which is nearly all there is. Returns how many it lists in `unusual`."""
    count = 0
    for index, datagram in enumerate(datagrams):
        packet = data[datagram.offset : datagram.offset + datagram["size"]]
        usual = datagram.channel < len(known) and len(packet) >= HEADER_BYTES and not is_rtcp(packet)
        if usual:
            phone = known[datagram.channel]
            usual = number(packet, 8, 4) == phone.ssrc
            for byte in range(SOURCE_BYTES):
                usual &= datagram.source[byte] == phone.address[byte]
            if usual:
                phone.heard_s = now_s
        unusual[count] = index
        count += not usual
    return count


class Latches:
    """The table of the phone at each channel.

    `in_use` gives the address from which a channel's audio is taken. The caller empties `changed`.
    """

    def __init__(self, channels: int, in_use: Callable[[int], bytes | None]) -> None:
        self.phones: dict[int, Phone] = {}
        self.changed: set[int] = set()
        self.sources: dict[int, Sources] = defaultdict(Sources)
        self._in_use = in_use
        self._left: dict[int, Phone] = {}
        self._blocked: dict[int, Phone] = {}
        self._peers: dict[int, bytes | None] = {}
        self._signalled = [False] * channels
        self._known = np.zeros(channels, _KNOWN)
        self._known[:], self._next_look_s = (0, _NO_SSRC, np.inf), 0.0

    def take(self, data: Bytes, datagrams: Array, now_s: float) -> Array:
        """Return the DATAGRAM records for the receiver. RTCP ports are numbered after the channels."""
        channels, unusual, withheld = len(self._known), np.empty(len(datagrams), np.int32), []
        if count := _sift(self._known, now_s, data, datagrams, unusual):
            for index in sorted(unusual[:count].tolist(), key=datagrams["arrived_s"].__getitem__):
                port, offset, size, source, _ = datagrams[index].item()
                packet, at_rtcp_port = data[offset : offset + size].tobytes(), port >= channels
                if not self._take(port % channels, at_rtcp_port, packet, source.tobytes(), now_s):
                    withheld.append(index)
        if now_s >= self._next_look_s:
            self._next_look_s = now_s + 0.5
            for channel in np.flatnonzero(self._known["heard_s"] < now_s - TIMEOUT_S).tolist():
                if not self._signalled[channel]:
                    self._forget(channel)
        return np.delete(datagrams, withheld) if withheld else datagrams

    def destination(self, channel: int, peer: bytes | None) -> bytes | None:
        """Where to send: to the latched phone, or else to `peer`, unless that is who said BYE."""
        if phone := self.phones.get(channel):
            return phone.address
        return None if (left := self._left.get(channel)) and left.address == peer else peer

    def end_call(self, channel: int, now_s: float) -> None:
        if phone := self._forget(channel):
            phone.left_s, self._left[channel] = now_s, phone

    def begin_call(self, channel: int, peer: bytes | None, signalled: bool = False) -> None:
        """Start a call. If it has another peer, block the last call's phone, which may still be sending."""
        self._signalled[channel] = signalled
        # If a phone is still latched, its next packet must meet the new leg's filter of sources.
        self._known["ssrc"][channel] = _NO_SSRC
        peer_before, self._peers[channel] = self._peers.get(channel), peer
        blocked = self._blocked.pop(channel, None)
        if peer and (gone := self._left.pop(channel, blocked)) and peer not in (gone.address, peer_before):
            self._blocked[channel] = gone

    def unblock(self, channel: int) -> None:
        """Let the phone whose call was ended take part in the next."""
        self._left.pop(channel, None)

    def _take(self, channel: int, at_rtcp_port: bool, packet: bytes, source: bytes, now_s: float) -> bool:
        """Returns whether the datagram is for the receiver."""
        if (sources := self.sources.get(channel)) and not at_rtcp_port:
            found_before = sources.found
            if not sources.takes(packet, source):
                return False
            if sources.found and not found_before:
                self._forget(channel)
        version_2 = len(packet) >= 8 and packet[0] >> 6 == 2
        rtcp = version_2 and 192 <= packet[1] < 224
        rtp = version_2 and not rtcp and len(packet) >= HEADER_BYTES
        ssrc = int.from_bytes(packet[4:8] if rtcp else packet[8:12]) if rtp or rtcp else _NO_SSRC
        leaving, phone = _leaving(packet) if rtcp else [], self.phones.get(channel)

        def is_from(gone: Phone) -> bool:
            return gone.sent(source, ssrc, rtcp) and (not rtp or ssrc in gone.ssrcs)

        if (blocked := self._blocked.get(channel)) and is_from(blocked):
            return False
        if (left := self._left.get(channel)) and is_from(left) and now_s < left.left_s + _REMEMBERED_S:
            left.late_packets += rtp and now_s > left.left_s + _STRAGGLING_S
            if left.late_packets < _PACKETS_TO_RETURN and not (phone and phone.address == source):
                return not at_rtcp_port
        if not (phone and phone.sent(source, ssrc, rtcp or at_rtcp_port)):
            may_latch = version_2 or len(packet) <= 4 or packet[4:8] == _STUN_COOKIE
            takes_over = rtp and len(packet) > HEADER_BYTES and source == self._in_use(channel)
            if at_rtcp_port or leaving or not (takes_over if phone else may_latch):
                return not at_rtcp_port
            phone = self.phones[channel] = Phone(source, port_above(source))
            self.changed.add(channel)
        if rtcp:
            phone.rtcp_address = source
        if (rtp and not at_rtcp_port) or (rtcp and not phone.ssrcs):
            if ssrc in phone.ssrcs:
                phone.ssrcs.remove(ssrc)
            phone.ssrcs.append(ssrc)
        current = phone.ssrcs[-1] if phone.ssrcs else _NO_SSRC
        self._known[channel] = list(phone.address), current, now_s
        if current in leaving and not self._signalled[channel]:
            self.end_call(channel, now_s)
        return not at_rtcp_port

    def _forget(self, channel: int) -> Phone | None:
        self._known[channel] = 0, _NO_SSRC, np.inf
        self.changed.add(channel)
        return self.phones.pop(channel, None)


def _leaving(compound: bytes) -> list[int]:
    """The SSRCs that say BYE. The other parts of the packet are passed over, whatever they are."""
    ssrcs = []
    while len(compound) >= 8 and compound[0] >> 6 == 2:
        size = 4 + 4 * int.from_bytes(compound[2:4])
        if compound[1] == _BYE:
            ends = range(8, min(4 + 4 * (compound[0] & 0x1F), size, len(compound)) + 1, 4)
            ssrcs += [int.from_bytes(compound[end - 4 : end]) for end in ends]
        compound = compound[size:]
    return ssrcs
