"""A JSON line for each call of a live node, when it ends."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np

from vadmux.media.line_log import LineLog
from vadmux.node.node import Node
from vadmux.signalling.calls import REFUSALS, Call, CallEvent, Step
from vadmux.trunk.plan import PERIOD_RATE
from vadmux.trunk.sender import TrunkSent
from vadmux.units import Array


class CallLog:
    """A call's figures are what its channel's counters gained between its seizure and its end."""

    def __init__(self, node: Node, lines: LineLog) -> None:
        self.lines, self._node = lines, node
        # Each channel's periods of speech: wanting a bearer, and carried.
        self._periods = np.zeros((2, len(node.channels)), np.int64)
        self._at_seizure: dict[int, Array] = {}

    def count(self, sent: TrunkSent) -> None:
        self._periods[0] += sent.wanted.sum(axis=0)
        self._periods[1] += sent.granted.sum(axis=0)

    def take_event(self, event: CallEvent) -> None:
        """It must come after the gateway has detached the channel, which settles its RTP counts."""
        call = event.call
        if event.step is Step.SEIZED:
            self._at_seizure[call.id] = self._counts(call)
        elif event.step is Step.ENDED:
            before = self._at_seizure.pop(call.id, None)
            counts = [0] * 5 if before is None or call.channel is None else self._counts(call) - before
            self.lines.add(json.dumps(self._described(call) | self._measured(*map(int, counts))))

    def _counts(self, call: Call) -> Array:
        assert call.channel is not None
        rtp = self._node.rtp
        packets = rtp.receiver.packets_of(call.channel) if rtp and not call.made_up else (0, 0, 0)
        return np.array([*self._periods[:, call.channel], *packets])

    def _described(self, call: Call) -> dict[str, object]:
        assert call.ended_s is not None

        def span(start_s: float | None, end_s: float | None) -> float | None:
            return None if start_s is None or end_s is None else round(end_s - start_s, 3)

        began = datetime.now(UTC) - timedelta(seconds=call.ended_s - call.began_s)
        return {
            "began": began.isoformat(timespec="milliseconds"),
            "node": self._node.role,
            "id": call.id,
            "direction": call.direction,
            **call.parties._asdict(),
            "channel": call.channel,
            "refused": call.cause in REFUSALS,
            "cause": call.cause,
            "status": call.status,
            "setup_s": span(call.began_s, call.alerted_s),
            "answered_s": span(call.answered_s, call.ended_s),
            "seconds": span(call.began_s, call.ended_s),
        }

    def _measured(self, wanted: int, carried: int, received: int, lost: int, late: int) -> dict[str, object]:
        return {
            "speech_s": wanted / PERIOD_RATE if self._node.settings.plan else None,
            "freezeout": (wanted - carried) / wanted if wanted else None,
            "rtp_received": received,
            "rtp_lost": lost,
            "rtp_late": late,
            "rtp_loss": lost / (received + lost) if received + lost else None,
        }
