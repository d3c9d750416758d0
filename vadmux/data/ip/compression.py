"""Header compression: a packet's headers are sent as the bytes that differ from an earlier packet's.

Those earlier headers are a *context*. A context never changes, and is used only once the far end has
confirmed it. So a lost packet costs no other packet. Each packet also has the CRC-32 of its original
bytes, so whatever goes wrong in joining or expanding it, a wrong packet is not delivered.

    first byte    then                                              last
    0             the packet                                        its CRC-32
    128 + n       the packet, whose headers become context n
    n             a bit for each byte of context n, the bytes
                  that differ, and the rest of the packet
"""

from dataclasses import dataclass
from zlib import crc32

from vadmux.data.ip.headers import read_headers

_CONTEXTS, _KEEP = 127, 0x80
_CHECK_BYTES = 4
OVERHEAD_BYTES = 1 + _CHECK_BYTES
CONFIRMATION_BYTES = 1 + _CHECK_BYTES
_MOST_FLOWS = 256
# Sequence numbers and timestamps drift away from a context, so it is replaced after so many packets.
_REFRESH_PACKETS = 100
# A context that has not been confirmed after this long is taken as lost.
_CONFIRM_S = 3.0


def _check(data: bytes) -> bytes:
    return crc32(data).to_bytes(_CHECK_BYTES)


def _mask_bytes(context: bytes) -> int:
    return -(-len(context) // 8)


@dataclass(slots=True)
class _Flow:
    """A flow's confirmed context, which is 0 if it has none, and when it may offer the next."""

    context: int = 0
    uses: int = 0
    offer_at: float = 0.0


class HeaderCompressor:
    """The sending half of header compression."""

    def __init__(self) -> None:
        # The flow that was used last is last.
        self._flows: dict[bytes, _Flow] = {}
        self._contexts: dict[int, tuple[_Flow, bytes]] = {}
        self._newest = 0

    def compress(self, packet: bytes, now: float) -> bytes:
        return self._shorten(packet, now) + _check(packet)

    def confirm(self, confirmation: bytes) -> None:
        """Take the far end's word that it holds a context. The check tells it from an older namesake."""
        flow, context = self._contexts.get(confirmation[0], (None, b""))
        if flow and confirmation[1:] == _check(context):
            flow.context, flow.uses = confirmation[0], 0
        elif flow and flow.context == confirmation[0]:
            # The namesake came late and replaced this context, so the flow's packets would all be lost.
            flow.context = 0

    def _shorten(self, packet: bytes, now: float) -> bytes:
        headers = read_headers(packet)
        # A flow's first packet is often its only one, or has options that the others lack.
        if not headers or not (flow := self._known_flow(headers.flow)):
            return b"\0" + packet
        context = self._contexts[flow.context][1] if flow.context else b""
        # Selective acknowledgements lengthen TCP's header for a while, and the context still serves them.
        fits = 0 < len(context) <= headers.size
        if now >= flow.offer_at and (not fits or flow.uses >= _REFRESH_PACKETS):
            flow.offer_at = now + _CONFIRM_S
            return bytes([_KEEP | self._new_context(flow, packet[: headers.size])]) + packet
        if not fits:
            return b"\0" + packet
        flow.uses += 1
        changed = [at for at, byte in enumerate(context) if packet[at] != byte]
        mask = sum(1 << at for at in changed).to_bytes(_mask_bytes(context))
        if len(mask) + len(changed) >= len(context):
            return b"\0" + packet
        return bytes([flow.context]) + mask + bytes(packet[at] for at in changed) + packet[len(context) :]

    def _known_flow(self, key: bytes) -> _Flow | None:
        known = self._flows.pop(key, None)
        self._flows[key] = known or _Flow()
        if len(self._flows) > _MOST_FLOWS:
            del self._flows[next(iter(self._flows))]
        return known

    def _new_context(self, flow: _Flow, context: bytes) -> int:
        number = self._newest = self._newest % _CONTEXTS + 1
        if (old := self._contexts.get(number)) and old[0].context == number:
            old[0].context = 0
        self._contexts[number] = flow, context
        return number


class HeaderDecompressor:
    """The receiving half of header compression. `confirmations` has those that are to be sent, by context."""

    def __init__(self) -> None:
        self.confirmations: dict[int, bytes] = {}
        self._contexts: dict[int, bytes] = {}

    def expand(self, data: bytes) -> bytes | None:
        """The original packet, or None if it cannot be had."""
        if len(data) <= OVERHEAD_BYTES:
            return None
        number, packet, check = data[0] % _KEEP, data[1:-_CHECK_BYTES], data[-_CHECK_BYTES:]
        keep = data[0] & _KEEP
        if number and not keep:
            packet = self._restore(self._contexts.get(number, b""), packet)
        if check != _check(packet) or not (headers := read_headers(packet)):
            return None
        if keep:
            self._contexts[number] = context = packet[: headers.size]
            self.confirmations[number] = bytes([number]) + _check(context)
        return packet

    @staticmethod
    def _restore(context: bytes, data: bytes) -> bytes:
        start = _mask_bytes(context)
        mask, headers = int.from_bytes(data[:start]), bytearray(context)
        changed = [at for at in range(len(context)) if mask >> at & 1]
        for at, byte in zip(changed, data[start:], strict=False):
            headers[at] = byte
        return bytes(headers) + data[start + len(changed) :]
