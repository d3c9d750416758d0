"""SRTP and SRTCP (RFC 3711), by libsrtp: a stage between the sockets and the rest of RTP.

It is bound to the channels that have keys, and the packets of other channels pass it untouched. Incoming
packets meet it first, so one that is not authentic never reaches a latch or a jitter buffer.

the phone's key in a new leg   then
is the same                    its streams go on, with their rollover counters and replay windows
is new                         the old key is taken too, until a packet comes under the new one
"""

import struct
from contextlib import suppress

import numpy as np
from pylibsrtp import Error as SrtpError, Policy, Session

from vadmux.rtp.formats import HEADER_BYTES
from vadmux.rtp.sdes import SUITES, CryptoAttribute, SrtpKeys
from vadmux.rtp.sender import Packets
from vadmux.units import Array, Bytes

_PROFILES = {
    "AES_CM_128_HMAC_SHA1_80": Policy.SRTP_PROFILE_AES128_CM_SHA1_80,
    "AES_CM_128_HMAC_SHA1_32": Policy.SRTP_PROFILE_AES128_CM_SHA1_32,
}
_RTCP_TAG_BYTES, _REPLAY_WINDOW = 10, 1024
# libsrtp keeps state for each SSRC that it has authenticated.
_MOST_SSRCS = 256
# A packet's *index* is its sequence number, extended by the rollover counter. libsrtp follows a jump of less
# than half the sequence numbers. The greatest index that is caught up with is over a week of packets.
_INDEX_JUMP, _GREATEST_INDEX = 30_000, 1 << 25
_HEADER = struct.Struct(">BBHII")


def _session(crypto: CryptoAttribute, ssrc_type: int) -> Session:
    policy = Policy(crypto.key, ssrc_type, srtp_profile=_PROFILES[crypto.suite])
    policy.window_size = _REPLAY_WINDOW
    return Session(policy)


class _Inbound:
    """The receiving side of one master key."""

    def __init__(self, crypto: CryptoAttribute) -> None:
        self.crypto = crypto
        # The SSRC and the highest index of the stream that was heard last.
        self.latest: tuple[int, int] | None = None
        self._session = _session(crypto, Policy.SSRC_ANY_INBOUND)
        self._indexes: dict[int, int] = {}

    def unprotect(self, packet: bytes, is_rtcp: bool) -> bytes | None:
        """The plain packet, or None if it is not authentic or has come before."""
        ssrc = int.from_bytes(packet[4:8] if is_rtcp else packet[8:12])
        if len(self._indexes) >= _MOST_SSRCS and ssrc not in self._indexes:
            return None
        if mki := self.crypto.mki:
            # The MKI lies before the tag, which does not cover it.
            tag_bytes = _RTCP_TAG_BYTES if is_rtcp else SUITES[self.crypto.suite]
            if not packet[:-tag_bytes].endswith(mki):
                return None
            packet = packet[: -tag_bytes - len(mki)] + packet[-tag_bytes:]
        try:
            plain = self._session.unprotect_rtcp(packet) if is_rtcp else self._session.unprotect(packet)
        except (SrtpError, ValueError):  # the second is for a packet of over 1,500 bytes
            return None
        if is_rtcp:
            self._indexes.setdefault(ssrc, -1)
        else:
            self._note_sequence(ssrc, packet[2] << 8 | packet[3])
        return plain

    def catch_up(self, ssrc: int, index: int) -> None:
        """Expect a stream to go on from this index.

        pylibsrtp cannot set a rollover counter, so the session is walked there with packets of our own.
        """
        writer = _session(self.crypto, Policy.SSRC_ANY_OUTBOUND)
        for each in range(index % _INDEX_JUMP, index + 1, _INDEX_JUMP):
            self._session.unprotect(writer.protect(_HEADER.pack(0x80, 0, each % 2**16, 0, ssrc)))
        self._indexes[ssrc] = index

    def _note_sequence(self, ssrc: int, sequence: int) -> None:
        top = self._indexes.get(ssrc, -1)
        top = sequence if top < 0 else top + max((sequence - top + 0x8000) % 2**16 - 0x8000, 0)
        self._indexes[ssrc], self.latest = top, (ssrc, top)


class _Context:
    """The cryptographic state of one channel, in both directions."""

    def __init__(self, keys: SrtpKeys) -> None:
        self.local, self.outbound = keys.local, _session(keys.local, Policy.SSRC_ANY_OUTBOUND)
        # The phone's present key, with each rollover counter that it may be using. Its first RTP packet
        # shows which.
        self._inbound = [_Inbound(keys.remote)]
        self._retiring: _Inbound | None = None

    def rekey(self, keys: SrtpKeys) -> None:
        if not keys.local.has_key_of(self.local):
            self.local, self.outbound = keys.local, _session(keys.local, Policy.SSRC_ANY_OUTBOUND)
        if keys.remote.has_key_of(self._inbound[0].crypto):
            for each in self._inbound:
                each.crypto = keys.remote
            return
        in_use = self._retiring or self._inbound[0]
        if keys.remote.has_key_of(in_use.crypto):
            self._inbound, self._retiring, in_use.crypto = [in_use], None, keys.remote
            return
        self._inbound = [_Inbound(keys.remote)]
        self._retiring = in_use if in_use.latest else None
        # Under a new key, some phones start their rollover counter again, and others keep it.
        if in_use.latest and in_use.latest[1] <= _GREATEST_INDEX:
            self._inbound.append(continued := _Inbound(keys.remote))
            continued.catch_up(*in_use.latest)

    def unprotect(self, packet: bytes) -> bytes | None:
        is_rtcp = 192 <= packet[1] < 224
        # SRTCP carries its whole index, so it does not show which rollover counter is in use.
        for inbound in self._inbound[:1] if is_rtcp else self._inbound:
            if plain := inbound.unprotect(packet, is_rtcp):
                if not is_rtcp:
                    self._inbound, self._retiring = [inbound], None
                return plain
        return self._retiring.unprotect(packet, is_rtcp) if self._retiring else None


class SrtpStage:
    """The SRTP of a bank of channels. `rejected` counts packets that were not authentic, or were replayed."""

    def __init__(self, channels: int) -> None:
        self.rejected = 0
        self._channels = channels
        self._contexts: dict[int, _Context] = {}
        # RTCP ports are numbered after the channels.
        self._bound_ports = np.zeros(2 * channels, np.bool_)

    def bind(self, channel: int, keys: SrtpKeys) -> None:
        """Protect a channel from now on, or give new keys to one that is bound."""
        if context := self._contexts.get(channel):
            context.rekey(keys)
        else:
            self._contexts[channel] = _Context(keys)
        self._bound_ports[channel :: self._channels] = True

    def unbind(self, channel: int) -> None:
        self._contexts.pop(channel, None)
        self._bound_ports[channel :: self._channels] = False

    def unprotect(self, data: Bytes, datagrams: Array) -> Array:
        """Decrypt in place, and return the DATAGRAM records that may go on."""
        if not self._contexts:
            return datagrams
        rows = self._bound_ports[datagrams["channel"]].nonzero()[0]
        ports, offsets, sizes = (datagrams[name][rows].tolist() for name in ("channel", "offset", "size"))
        buffer, plain_sizes = data.data, []
        for port, offset, size in zip(ports, offsets, sizes, strict=True):
            packet, plain = buffer[offset : offset + size].tobytes(), None
            # Anything else, such as a keep-alive, has no tag to check, and is dropped uncounted.
            if size >= HEADER_BYTES and packet[0] >> 6 == 2:
                if plain := self._contexts[port % self._channels].unprotect(packet):
                    buffer[offset : offset + len(plain)] = plain
                else:
                    self.rejected += 1
            plain_sizes.append(len(plain or b""))
        datagrams["size"][rows] = plain_sizes
        if all(plain_sizes):
            return datagrams
        return np.delete(datagrams, rows[np.equal(plain_sizes, 0)])

    def protect(self, packets: Packets) -> Packets:
        """Encrypt in place, and return the packets that may be sent."""
        if not self._contexts:
            return packets
        records, failed = packets.records, []
        channels, sizes, data = records["channel"], records["size"], records["data"]
        for row in self._bound_ports[channels].nonzero()[0].tolist():
            try:
                packet = self._contexts[int(channels[row])].outbound.protect(
                    data[row, : sizes[row]].tobytes()
                )
            except SrtpError:  # libsrtp refuses to use an index twice
                failed.append(row)
            else:
                sizes[row], data[row, : len(packet)] = len(packet), np.frombuffer(packet, np.uint8)
        return Packets(np.delete(records, failed)) if failed else packets

    def protect_rtcp(self, channel: int, packet: bytes) -> bytes | None:
        """The packet as it is to be sent, or None if it cannot be protected."""
        if not (context := self._contexts.get(channel)):
            return packet
        with suppress(SrtpError):
            return context.outbound.protect_rtcp(packet)
        return None
