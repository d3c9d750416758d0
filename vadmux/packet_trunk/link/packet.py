"""The layout of the link's packets, and of the receiver reports in them."""

from typing import NamedTuple

from vadmux.packet_trunk.link.parity import PacketParity

HEADER_BYTES, REPORT_BYTES, PARITY_HEADER_BYTES = 2, 5, 2
# The number of the period, which begins every payload, counts modulo this.
PERIOD_NUMBERS = 256
SEQUENCE_MODULUS, COUNT_MODULUS = 1 << 13, 1 << 12
# A report gives its transit time in ticks of this length.
REPORT_TICK_S = 0.01
# The bit between these two is 0. It is 1 in the first byte of a HELLO.
_HAS_PARITY, _HAS_REPORT = 0x8000, 0x2000
_PARITY_LENGTH_BITS = 13


class Report(NamedTuple):
    """A receiver report. It describes the packet that crossed most quickly since the last report.

    `sequence` is that packet's, and `arrived` counts the packets up to it, damaged ones too. `transit` is the
    receiver's clock less the packet's period number, in ticks of 10 ms; only its changes mean anything.
    `fec_level` is the level that the receiver asks for.
    """

    sequence: int
    arrived: int
    transit: int
    fec_level: int

    def encode(self) -> bytes:
        counts = self.sequence % SEQUENCE_MODULUS << 12 | self.arrived % COUNT_MODULUS
        return ((counts << 12 | self.transit) << 3 | self.fec_level).to_bytes(REPORT_BYTES)

    @classmethod
    def decode(cls, data: bytes) -> "Report":
        bits = int.from_bytes(data)
        return cls(bits >> 27, bits >> 15 & 0xFFF, bits >> 3 & 0xFFF, bits & 7)


class LinkPacket(NamedTuple):
    """What a packet holds within its protection. `payload` is a period's number and then a message."""

    payload: bytes
    report: Report | None = None
    parity: PacketParity | None = None

    def header(self, sequence: int) -> bytes:
        flags = _HAS_PARITY * bool(self.parity) | _HAS_REPORT * bool(self.report)
        return (flags | sequence % SEQUENCE_MODULUS).to_bytes(HEADER_BYTES)

    def body(self) -> bytes:
        fields = [self.report.encode()] if self.report else []
        if self.parity:
            span, data = self.parity
            fields += (span - 1 << _PARITY_LENGTH_BITS | len(data)).to_bytes(PARITY_HEADER_BYTES), data
        return b"".join([*fields, self.payload])

    @classmethod
    def decode(cls, header: bytes, body: bytes) -> "LinkPacket | None":
        flags, report, parity = int.from_bytes(header), None, None
        if flags & _HAS_REPORT:
            report, body = Report.decode(body[:REPORT_BYTES]), body[REPORT_BYTES:]
        if flags & _HAS_PARITY:
            span, length = divmod(int.from_bytes(body[:PARITY_HEADER_BYTES]), 1 << _PARITY_LENGTH_BITS)
            body = body[PARITY_HEADER_BYTES:]
            parity, body = PacketParity(span + 1, body[:length]), body[length:]
        return cls(body, report, parity) if body else None


def nearest(low_bits: int, modulus: int, lowest: int) -> int:
    """The first number from `lowest` on that has these low bits."""
    return lowest + (low_bits - lowest) % modulus
