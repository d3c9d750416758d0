"""What a logical channel must do, and what the logical channels of one end share."""

from dataclasses import dataclass
from typing import Protocol

from vadmux.data.counters import LinkCounters
from vadmux.data.handshake import Peering
from vadmux.data.pacing import PacketBudget, SlotTimer
from vadmux.data.packets import Packet
from vadmux.data.scale import Scale
from vadmux.data.waiting import LineClock


class PacketSource(Protocol):
    """What gives packets for the slots. Every packet that it gives is sent, so it may count it as gone."""

    @property
    def wants_data_floor(self) -> bool:
        """Whether it has something to send that is worth stealing bits from speech for."""

    def quiet_slots(self, most: int) -> int:
        """For how many slots, up to `most`, it will surely have no packet. 0 is always safe, but slower."""

    def next_packets(self, slots: int) -> list[Packet]:
        """Its next packet, if one is due. It may add more, provided that they start within `slots`."""

    def spare_packet(self) -> Packet | None:
        """A packet that is worth sending only because no channel has one due."""


class LogicalChannel(PacketSource, Protocol):
    """One kind of traffic in the data channel's slots. It gives packets to send, and takes those received."""

    def take(self, packets: list[Packet]) -> None:
        """Pick its own out of the packets that came from the peer, which are in order."""


@dataclass
class LinkState:
    """What the logical channels of one end share. Unlike them, it outlasts a restart of the peer."""

    scale: Scale
    peering: Peering
    timer: SlotTimer
    budget: PacketBudget
    clock: LineClock
    counters: LinkCounters
    has_signalling: bool
    has_floor: bool = False
    has_datagrams: bool = False

    @property
    def has_narrow_floor(self) -> bool:
        """Whether a long packet would be slow on the data floor. On a wide trunk it takes a few periods."""
        return self.has_floor and self.scale.pace == 1
