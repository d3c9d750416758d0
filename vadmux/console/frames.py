"""What became of the frames that one node sent and another played, between two looks."""

import itertools
from collections import deque

import numpy as np

from vadmux.node.node import Node
from vadmux.packet_trunk.events import PacketsPlayed
from vadmux.terminal import LineEvent, Played, Sent, Use
from vadmux.units import SAMPLE_RATE, TICK_FRAMES, Array, Bytes

_LETTERS = bytes.maketrans(bytes(Use), b"idsbflm")
_CARRIED = Use.SPEECH, Use.FEWER_BITS, Use.VBD
_RATES_MS = 2000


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


class LossTracker:
    """Tells lost speech from a lost pause. A lost period is marked for every talker, talking or not."""

    def __init__(self, channels: int) -> None:
        self._talking = np.zeros(channels, np.bool_)
        self._looks = itertools.count()

    def column(self, uses: Bytes) -> dict[str, object]:
        """The letters of one tick, and the losses in all of `uses`. Speech is counted in talkers' ticks."""
        ticks = uses[::TICK_FRAMES].copy()
        lost = ticks == Use.LOST
        for tick, lost_now, carried in zip(ticks, lost, np.isin(ticks, _CARRIED), strict=True):
            self._talking = np.where(lost_now, self._talking, carried)
            tick[~self._talking] = Use.IDLE
        # A gap is played only once the period after it has come, so the latest tick is never a lost one.
        sample = next(self._looks) % max(len(ticks), 1)
        return {
            "talkers": _spell(ticks[sample : sample + 1]),
            "frames": len(uses),
            "speech": int(np.count_nonzero(ticks != Use.IDLE)),
            "speech_lost": int(np.count_nonzero(ticks == Use.LOST)),
            "line_lost": float(lost.any(axis=1).mean()) if len(ticks) else 0,
        }


class FrameWatch:
    """The source of the console's live charts, which follows one sending and one receiving node."""

    def __init__(self, sending: Node, hearing: Node) -> None:
        self._sending, self._hearing = sending, hearing
        self._ways = {"sent": Uses(sending, Sent), "heard": Uses(hearing, Played)}
        self._losses = LossTracker(len(hearing.channels))
        # In format 3, each talker's rate in each of the latest periods received.
        self._rates: deque[Array] = deque()
        hearing.watch(self._note_rates)

    def close(self) -> None:
        self._hearing.unwatch(self._note_rates)
        for uses in self._ways.values():
            uses.close()

    def take(self) -> dict[str, object]:
        """The frames since the last call, as letters.

        Each direction has a column, with a letter for each talker from one frame. That is a fair sample,
        whereas the worst since the last call would show a few lost periods as many. A call also has a
        letter for each frame.
        """
        sent, heard = (uses.take() for uses in self._ways.values())
        columns = {
            "sent": {"talkers": _spell(sent[-1:]), "frames": len(sent)},
            "heard": self._losses.column(heard) | self._rates_heard(),
        }
        if not (call := self._sending.stats().call):
            return {"columns": columns}
        return {
            "columns": columns,
            "sent": _spell(sent),
            "heard": _spell(heard),
            "reading": [float(value) if abs(value) < 1e30 else 0 for value in call.reading or (0, 0, 0)],
            "has_audio": call.reading is not None,
        }

    def _note_rates(self, event: LineEvent) -> None:
        if isinstance(event, PacketsPlayed):
            period_ms = 1000 * len(event.samples) / SAMPLE_RATE
            self._rates.append(8 * event.packet_bytes / period_ms)
            while len(self._rates) * period_ms > _RATES_MS:
                self._rates.popleft()

    def _rates_heard(self) -> dict[str, object]:
        if not self._rates:
            return {}
        rates = np.array(self._rates)
        while_speaking = rates.sum(axis=0) / np.maximum(np.count_nonzero(rates, axis=0), 1)
        return {"kbps": while_speaking.round(1).tolist()}


def _spell(uses: Bytes) -> str:
    return uses.tobytes().translate(_LETTERS).decode()
