"""How many bytes of messages fit in a period, once every header, check and parity byte is paid for."""

import math
from typing import NamedTuple

from vadmux.packet_trunk.link import block_code
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.link.packet import HEADER_BYTES, PARITY_HEADER_BYTES, REPORT_BYTES
from vadmux.packet_trunk.link.protection import CRC_BYTES, TAG_BYTES

# Speech packets are not split, so a period of several packets cannot fill each to the brim.
_FILL = 0.9


class Room(NamedTuple):
    """A period's room: `total` bytes in about `messages` messages, each best kept to `usual` bytes."""

    total: int
    messages: int
    usual: int


class Overheads(NamedTuple):
    """What the link adds to messages. `span` is that of the packet parity, or 0 for none."""

    medium: Medium
    keyed: bool
    fec_level: int = 0
    span: int = 0

    @property
    def fixed_bytes(self) -> int:
        """The packet's header, its period number and its check."""
        parity_header = PARITY_HEADER_BYTES if self.span else 0
        return HEADER_BYTES + 1 + (TAG_BYTES if self.keyed else CRC_BYTES) + parity_header

    @property
    def longest_message_bytes(self) -> int:
        """What is sure to fit in one packet. Packet parity is left out where it has no room."""
        packet = block_code.packet_size(self.fec_level, self.medium.longest_packet_bytes)
        return packet - self.fixed_bytes - REPORT_BYTES

    def room(self, wire_bytes: float, report: bool = True, parity_bytes: int | None = None) -> Room:
        """`parity_bytes` is the size of the next packet's parity, if that is known."""
        medium = self.medium
        usual_wire = medium.usual_packet_bytes + medium.header_bytes
        usual = self._message_bytes(usual_wire, report=True)
        if wire_bytes <= usual_wire:
            total = self._message_bytes(wire_bytes, report, parity_bytes)
            return Room(total, 1, max(total, usual))
        messages = math.ceil(wire_bytes / (_FILL * usual_wire))
        each = self._message_bytes(wire_bytes / messages, report=False)
        return Room(messages * each - REPORT_BYTES * report, messages, usual)

    def _message_bytes(self, wire_bytes: float, report: bool, parity_bytes: int | None = None) -> int:
        packet = block_code.packet_size(self.fec_level, int(wire_bytes) - self.medium.header_bytes)
        left = packet - self.fixed_bytes - REPORT_BYTES * report
        if not self.span:
            return left
        # Parity covers a payload's period number and length too, and is rounded up.
        return left - parity_bytes if parity_bytes is not None else (left - 2) * self.span // (self.span + 1)
