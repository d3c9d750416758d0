"""What the console shows and controls: one node, the line, or in the demo all three."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from vadmux.node.data import transfers
from vadmux.node.elements import NetworkElement, nodes_among
from vadmux.node.link.relay import Relay
from vadmux.units import FRAME_MS, FRAME_RATE, FRAME_SAMPLES, FrameKind, Samples

if TYPE_CHECKING:
    from vadmux.node.endpoint import Node

# One letter a frame: speech, data, idle, lost.
_LETTERS = bytes.maketrans(
    bytes([FrameKind.SPEECH, FrameKind.DATA, FrameKind.MARKER, FrameKind.LOST]), b"sdil"
)


class Strip:
    """Collects the kind of each frame that a node sends or hears, between two looks."""

    def __init__(self, node: "Node", sent: bool) -> None:
        self._node = node
        self._station = node.call_end
        self._sent = sent
        self._letters = bytearray()
        self._idle_slots = self._count_idle()
        if sent:
            node.on_sent.append(self._note_sent)
        else:
            node.on_heard.append(self._note_heard)

    def close(self) -> None:
        if self._sent:
            self._node.on_sent.remove(self._note_sent)
        else:
            self._node.on_heard.remove(self._note_heard)

    def take(self) -> str:
        """The data channel counts its idle slots but does not say which they were, so within a look
        their share is exact and their place is not."""
        idle = min(self._count_idle() - self._idle_slots, self._letters.count(b"d"))
        self._idle_slots = self._count_idle()
        letters, self._letters = self._letters, bytearray()
        return letters[::-1].replace(b"d", b"i", max(0, idle))[::-1].decode()

    def _note_sent(self) -> None:
        self._letters += self._station.terminal.transmitter.kinds.tobytes().translate(_LETTERS)

    def _note_heard(self, heard: Samples) -> None:
        if self._station.kinds_heard or self._station.in_sync:
            self._letters += self._station.kinds_heard.translate(_LETTERS)
        else:
            self._letters += b"l" * (len(heard) // FRAME_SAMPLES)

    def _count_idle(self) -> int:
        counters = self._station.data.counters
        return counters.idle_slots_sent if self._sent else counters.idle_slots_received


class View:
    """The user talks and sends at `talker`, and listens and receives at `listener`."""

    def __init__(self, elements: Sequence[NetworkElement]) -> None:
        nodes = nodes_among(elements)
        self.role = elements[0].role if len(elements) == 1 else "demo"
        self.talker = nodes[0] if nodes else None
        self.listener = nodes[-1] if nodes else None
        self.relay = next((element for element in elements if isinstance(element, Relay)), None)
        self._strips: dict[str, Strip] = {}
        for node in nodes:
            node.desk = transfers.TransferDesk(node.call_end.data)

    def start_watching(self) -> None:
        if self.talker and self.listener:
            self._strips = {"sent": Strip(self.talker, sent=True), "heard": Strip(self.listener, sent=False)}

    def stop_watching(self) -> None:
        while self._strips:
            self._strips.popitem()[1].close()

    def frames(self) -> dict[str, object]:
        """What changes quickly: the frames since the last call, and the detector's reading."""
        if not self.talker:
            return {}
        reading = self.talker.call_end.terminal.transmitter.reading
        strips: dict[str, object] = {name: strip.take() for name, strip in self._strips.items()}
        return strips | {"reading": [float(value) if abs(value) < 1e30 else 0 for value in reading]}

    def status(self) -> dict[str, object]:
        status: dict[str, object] = {"role": self.role}
        if self.talker and self.listener:
            status |= {
                "call": _call(self.talker, self.listener),
                "post": _transfers(self.talker, self.listener),
            }
        if relay := self.relay:
            flipped = sum(direction.line.counters.bit_errors for direction in relay.directions.values())
            settings = relay.line_settings
            status["line"] = {
                "ber": settings.ber,
                "delay_ms": settings.delay_ms,
                "bit_errors": flipped,
                "up": relay.ready,
            }
        return status


def _call(talker: "Node", listener: "Node") -> dict[str, object]:
    sending, hearing = talker.call_end.recent_rates(), listener.call_end.recent_rates()
    return {
        "in_sync": listener.call_end.in_sync,
        "sync_losses": listener.call_end.sync_losses,
        "problem": listener.call_end.terminal.receiver.coder_mismatch,
        "detector": talker.settings.voice.detector,
        "speech_share": min(1, sending.speech_frames / FRAME_RATE),
        "sent_bps": 8 * sending.bytes_sent,
        "received_bps": 8 * hearing.bytes_delivered,
        "retransmissions": talker.call_end.data.counters.retransmissions,
        "playout_ms": listener.call_end.playout.frames * FRAME_MS,
    }


def _transfers(talker: "Node", listener: "Node") -> dict[str, object]:
    assert talker.desk and listener.desk
    return {
        "max_file_bytes": transfers.MAX_FILE_BYTES,
        "sent": [_describe(transfer) for transfer in talker.desk.sent],
        "received": [_describe(transfer) for transfer in listener.desk.received if transfer.size is not None],
    }


def _describe(transfer: transfers.Transfer) -> dict[str, object]:
    return {
        "number": transfer.number,
        "name": transfer.name,
        "size": transfer.size,
        "state": transfer.state,
        "held": len(transfer.content),
        "text": transfer.content.decode(errors="replace") if transfer.name is None else None,
    }
