"""Recovery of lost packets, by a streaming code whose parity rides in the packets that follow.

A payload is cut into `span` pieces. Each packet carries the XOR of the first piece of the payload before it,
the second piece of the one before that, and so on. So a lost payload is whole again `span` packets later, and
parity adds 1/`span` to the payloads, evenly in every period. No packet is added, so no header is.
"""

from collections import deque
from typing import NamedTuple

LONGEST_SPAN = 8
# A payload's length goes before it, so that the padding of its last piece can be told from its bytes.
_LENGTH_BYTES = 2
_KEPT = 4 * LONGEST_SPAN


class PacketParity(NamedTuple):
    """The parity in one packet, over the `span` payloads before it."""

    span: int
    data: bytes


def _piece(payload: bytes, span: int, index: int) -> bytes:
    """Every `span`th byte. Pieces of shorter payloads count as padded with zeros."""
    return (len(payload).to_bytes(_LENGTH_BYTES) + payload)[index::span]


def _xor(pieces: list[bytes]) -> bytes:
    total = 0
    for piece in pieces:
        total ^= int.from_bytes(piece, "little")
    return total.to_bytes(max(map(len, pieces), default=0), "little")


class ParityEncoder:
    """Remembers the latest payloads of one association, and makes the parity over them."""

    def __init__(self) -> None:
        self._newest_first: deque[bytes] = deque(maxlen=LONGEST_SPAN)

    def add(self, payload: bytes) -> None:
        self._newest_first.appendleft(payload)

    def parity(self, span: int) -> PacketParity:
        """For the next packet."""
        covered = zip(range(span), self._newest_first, strict=False)
        return PacketParity(span, _xor([_piece(payload, span, index) for index, payload in covered]))


class ParityDecoder:
    """Remembers the latest packets of one association, and recovers the payloads that they can give."""

    def __init__(self) -> None:
        self._payloads: dict[int, bytes] = {}
        self._parities: dict[int, PacketParity] = {}

    def add(self, sequence: int, payload: bytes, parity: PacketParity | None = None) -> None:
        self._payloads[sequence] = payload
        if parity:
            self._parities[sequence] = parity
        for kept in self._payloads, self._parities:
            if len(kept) > _KEPT:
                del kept[min(kept)]

    def recover(self, sequence: int) -> bytes | None:
        """A missing payload, if all the packets that it depends on have come."""
        if not (first := self._parities.get(sequence + 1)):
            return None
        span, pieces = first.span, []
        for index in range(span):
            carrier = sequence + 1 + index
            parity = self._parities.get(carrier)
            others = [(self._payloads.get(carrier - 1 - each), each) for each in range(span) if each != index]
            known = [_piece(payload, span, each) for payload, each in others if payload is not None]
            if not parity or parity.span != span or len(known) < len(others):
                return None
            pieces.append(_xor([parity.data, *known]))
        longest = max(map(len, pieces))
        whole = bytearray(span * longest)
        for index, piece in enumerate(pieces):
            whole[index::span] = piece.ljust(longest, b"\0")
        payload = bytes(whole[_LENGTH_BYTES:][: int.from_bytes(whole[:_LENGTH_BYTES])])
        self.add(sequence, payload)
        return payload
