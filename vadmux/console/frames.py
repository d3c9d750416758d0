"""What became of the frames that one node sent and another played, between two looks."""

import numpy as np

from vadmux.node.node import Node
from vadmux.terminal import LineEvent, Played, Sent, Use
from vadmux.units import Bytes

_LETTERS = bytes.maketrans(bytes(Use), b"idsbflm")


class Uses:
    """A collector of what became of each frame that a node sends or plays, until it is closed."""

    def __init__(self, node: Node, kind: type) -> None:
        self._node, self._kind = node, kind
        self._blocks: list[Bytes] = []
        node.watch(self._note)

    def close(self) -> None:
        self._node.unwatch(self._note)

    def take(self) -> Bytes:
        """A Use for each [frame, channel] since the last look."""
        blocks, self._blocks = self._blocks, []
        return np.concatenate(blocks) if blocks else np.zeros((0, len(self._node.channels)), np.uint8)

    def _note(self, event: LineEvent) -> None:
        if isinstance(event, self._kind):
            self._blocks.append(event.uses())


class FrameWatch:
    """The source of the console's live charts, which follows one sending and one receiving node."""

    def __init__(self, sending: Node, hearing: Node) -> None:
        self._sending = sending
        self._ways = {"sent": Uses(sending, Sent), "heard": Uses(hearing, Played)}

    def close(self) -> None:
        for uses in self._ways.values():
            uses.close()

    def take(self) -> dict[str, object]:
        """The frames since the last call, as letters.

        A call has a letter for each frame. A trunk has one for each talker, from the latest frame. That is a
        fair sample, whereas the worst since the last call would show a few lost periods as many.
        """
        ways = {name: uses.take() for name, uses in self._ways.items()}
        if not (call := self._sending.stats().call):
            return {
                "columns": {
                    name: {"talkers": _spell(each[-1:]), "frames": len(each)} for name, each in ways.items()
                }
            }
        reading = [float(value) if abs(value) < 1e30 else 0 for value in call.reading or (0, 0, 0)]
        strips: dict[str, object] = {name: _spell(each) for name, each in ways.items()}
        return strips | {"reading": reading, "has_audio": call.reading is not None}


def _spell(uses: Bytes) -> str:
    return uses.tobytes().translate(_LETTERS).decode()
