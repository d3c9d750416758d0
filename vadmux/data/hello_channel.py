"""The logical channel of the handshake."""

from vadmux.data.channel import LinkState
from vadmux.data.packets import Packet, PacketKind


class HelloChannel:
    """The logical channel that sends the handshake's hellos."""

    def __init__(self, link: LinkState) -> None:
        self._link, self._peering = link, link.peering

    @property
    def wants_data_floor(self) -> bool:
        return not self._peering.settled

    def quiet_slots(self, most: int) -> int:
        return most if self._peering.settled else 0

    def next_packets(self, slots: int) -> list[Packet]:
        # Streams can start before the handshake ends. Signalling cannot, so with it every hello goes first.
        hello = self._hello(eager=self._link.has_signalling)
        return [hello] if hello else []

    def spare_packet(self) -> Packet | None:
        return self._hello(eager=True)

    def take(self, packets: list[Packet]) -> None:
        """Any packet addressed to us shows that the peer knows our name."""
        if not self._peering.confirmed:
            for packet in packets:
                self._peering.note_packet(packet.seed)

    def _hello(self, eager: bool) -> Packet | None:
        body = self._peering.hello(self._link.timer.now()[0], eager)
        return Packet(PacketKind.HELLO, body, self._peering.hello_seed) if body else None
