"""One direction of a circuit under trunk format 3, and what the link did on it."""

from collections import Counter
from collections.abc import Callable

from vadmux.link.session import Arrival
from vadmux.packet_trunk.circuit import Circuit
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.terminal import Sent
from vadmux.units import FRAME_RATE, Figures


class CircuitLine:
    """A circuit on the harness's clock. `kbps_at` gives its rate at any time.

    The far end reads it `lead_s` after the start of each step, before that step's period is sent.
    """

    def __init__(self, circuit: Circuit, kbps_at: Callable[[float], float], lead_s: float) -> None:
        self.circuit, self.kbps_at, self._lead_s = circuit, kbps_at, lead_s
        # How long the latest period had to wait for those before it.
        self.queue_s = 0.0
        self._frames = 0

    def send(self, sent: Sent, frames: int) -> None:
        self._frames += frames
        now = self._frames / FRAME_RATE
        self.circuit.kbps, self.queue_s = self.kbps_at(now), self.circuit.queue_s(now)
        for data, _ in sent.datagrams:
            self.circuit.enter(data, now)

    def arrivals(self) -> list[Arrival]:
        return [Arrival(0, data) for data in self.circuit.leave(self._frames / FRAME_RATE + self._lead_s)]

    def figures(self) -> Figures:
        """The links at its ends count what it did to their packets."""
        return {}


class LinkTally:
    """The totals of the packets and the error correction in one direction, across restarts."""

    def __init__(self, sender: PacketLink, receiver: PacketLink) -> None:
        self._sender, self._receiver = sender, receiver
        self.start()

    def start(self) -> None:
        """Leave out what has gone before."""
        self._counted: Counter[str] = Counter()
        self._before = self._totals()

    def follow(self, sender: PacketLink, receiver: PacketLink) -> None:
        """Go on counting with these links, one of which has restarted."""
        self._counted += self._totals() - self._before
        self._sender, self._receiver = sender, receiver
        self._before = self._totals()

    def figures(self) -> Figures:
        counts = self._counted + (self._totals() - self._before)
        figures: Figures = {
            f"{name}_datagram_share": min(counts[name] / max(counts["sent"], 1), 1)
            for name in ("lost", "mended", "reordered")
        }
        # Parity rides in the packets themselves.
        figures["parity_datagram_share"] = None
        if not self._sender.fec:
            return figures
        packet_bits = 8 * (counts["wire_bytes"] - counts["sent"] * self._sender.medium.header_bytes)
        return figures | {
            "measured_ber": counts["bits_corrected"] / packet_bits if packet_bits else None,
            "parity_share": counts["parity_bytes"] / max(counts["wire_bytes"], 1),
            "fec_strength": self._sender.overheads.fec_level,
            "bits_corrected": counts["bits_corrected"],
            "uncorrected_words": counts["damaged"],
        }

    def _totals(self) -> Counter[str]:
        sender, receiver = self._sender, self._receiver
        return Counter(
            sent=sender.counters.sent,
            wire_bytes=sender.wire_bytes,
            parity_bytes=sender.parity_bytes,
            lost=receiver.counters.lost,
            mended=receiver.counters.mended,
            reordered=receiver.counters.reordered,
            bits_corrected=receiver.errors.bits_corrected,
            damaged=receiver.errors.packets_damaged,
        )
