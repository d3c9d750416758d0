"""Two logical channels of equal priority."""

from vadmux.data.channel import PacketSource
from vadmux.data.packets import MAX_SLOTS, Packet, slots_for
from vadmux.data.scale import Scale


class FairShare:
    """Two logical channels as one source of packets. Each has half of the slots while both are busy.

    The one that has had fewer slots is asked first. What one does not use, the other may.
    """

    def __init__(self, first: PacketSource, second: PacketSource, scale: Scale) -> None:
        self._first, self._second = first, second
        # How many more slots the first has had. It is bounded, so that a long wait earns no long burst.
        self._lead = 0
        self._longest_lead = MAX_SLOTS * scale.pace

    @property
    def wants_data_floor(self) -> bool:
        return self._first.wants_data_floor or self._second.wants_data_floor

    def quiet_slots(self, most: int) -> int:
        return self._second.quiet_slots(self._first.quiet_slots(most))

    def next_packets(self, slots: int) -> list[Packet]:
        turns = [(self._first, self._second, 1), (self._second, self._first, -1)]
        for channel, other, sign in turns if self._lead <= 0 else reversed(turns):
            if packets := channel.next_packets(slots):
                lead = self._lead + sign * sum(slots_for(len(packet.body)) for packet in packets)
                bounded = max(-self._longest_lead, min(lead, self._longest_lead))
                self._lead = bounded if other.wants_data_floor else 0
                return packets
        return []

    def spare_packet(self) -> Packet | None:
        return self._first.spare_packet() or self._second.spare_packet()
