"""What the console shows of one call: each frame's kind, and the detector."""

from vadmux.errors import VadmuxError
from vadmux.node.call import CallNode
from vadmux.units import FRAME_MS, FRAME_SAMPLES, FrameKind, Samples

# One letter a frame: speech, data, idle, lost.
_LETTERS = bytes.maketrans(
    bytes([FrameKind.SPEECH, FrameKind.DATA, FrameKind.MARKER, FrameKind.LOST]), b"sdil"
)


class Strip:
    """Collects the kind of each frame that a node sends or hears, between two looks."""

    def __init__(self, node: CallNode, sent: bool) -> None:
        self._node = node
        self._end = node.call_end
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
        self._letters += self._end.terminal.transmitter.kinds.tobytes().translate(_LETTERS)

    def _note_heard(self, heard: Samples) -> None:
        if self._end.kinds_heard or self._end.in_sync:
            self._letters += self._end.kinds_heard.translate(_LETTERS)
        else:
            self._letters += b"l" * (len(heard) // FRAME_SAMPLES)

    def _count_idle(self) -> int:
        counters = self._end.data.counters
        return counters.idle_slots_sent if self._sent else counters.idle_slots_received


class CallView:
    def __init__(self, talker: CallNode, listener: CallNode) -> None:
        self._talker, self._listener = talker, listener
        self._strips: dict[str, Strip] = {}

    def start_watching(self) -> None:
        self._strips = {"sent": Strip(self._talker, sent=True), "heard": Strip(self._listener, sent=False)}

    def stop_watching(self) -> None:
        while self._strips:
            self._strips.popitem()[1].close()

    def frames(self) -> dict[str, object]:
        end = self._talker.call_end
        reading = [float(value) if abs(value) < 1e30 else 0 for value in end.terminal.transmitter.reading]
        strips: dict[str, object] = {name: strip.take() for name, strip in self._strips.items()}
        return strips | {"reading": reading, "has_audio": end.has_audio}

    def status(self) -> dict[str, object]:
        return {"playout_ms": self._listener.call_end.playout.frames * FRAME_MS}

    def set_load(self, **changes: float) -> None:
        raise VadmuxError("only a trunk has a load to move")
