"""What the console shows of a trunk: a letter for each talker, since the last look."""

import numpy as np

from vadmux.codec.adpcm import LOST, SILENT
from vadmux.node.trunk.node import TrunkNode
from vadmux.trunk.plan import PERIOD_FRAMES
from vadmux.trunk.receiver import TrunkHeard
from vadmux.units import Bytes

# Quiet, speech, speech with bits dropped, frozen out, lost. Between two looks, the last of these wins.
_LETTERS = bytes.maketrans(bytes(range(5)), b".sbfl")
_SPEECH, _FEWER_BITS, _FROZEN, _LOST = range(1, 5)


class _Column:
    def __init__(self, talkers: int) -> None:
        self._states = np.zeros(talkers, np.uint8)
        self._frames = self._most_active = 0

    def add(self, states: Bytes) -> None:
        """As [period, talker]."""
        np.maximum(self._states, states.max(axis=0), out=self._states)
        self._frames += len(states) * PERIOD_FRAMES
        self._most_active = max(self._most_active, int(((states > 0) & (states < _LOST)).sum(axis=1).max()))

    def take(self) -> dict[str, object]:
        column = {
            "talkers": self._states.tobytes().translate(_LETTERS).decode(),
            "frames": self._frames,
            "active": self._most_active,
        }
        self._states[:] = self._frames = self._most_active = 0
        return column


class TrunkView:
    def __init__(self, talker: TrunkNode, listener: TrunkNode) -> None:
        self._talker, self._listener = talker, listener
        self._sent, self._heard = _Column(talker.talkers), _Column(talker.talkers)

    def start_watching(self) -> None:
        self._talker.on_sent.append(self._note_sent)
        self._listener.on_heard.append(self._note_heard)

    def stop_watching(self) -> None:
        self._talker.on_sent.remove(self._note_sent)
        self._listener.on_heard.remove(self._note_heard)

    def frames(self) -> dict[str, object]:
        return {"columns": {"sent": self._sent.take(), "heard": self._heard.take()}}

    def status(self) -> dict[str, object]:
        node, plan, counters = self._talker, self._talker.plan, self._talker.trunk_end.counters
        load = node.crowd and {
            "talkers": node.crowd_talkers,
            "activity": node.crowd.activity,
            "follows_model": node.crowd.follows_model,
        }
        return {
            "trunk": {
                "talkers": plan.talkers,
                "bearers": plan.bearers,
                "capacity": plan.capacity,
                "signalling_share": plan.control_frames / plan.line_frames,
                "active_talkers": counters.active_talkers,
                "busy_bearers": counters.busy_bearers,
                "freezeouts": sum(counters.clip_counts),
                **counters.recent.shares(plan),
                "control_words_lost": self._listener.trunk_end.terminal.words_lost,
                "load": load,
            }
        }

    def set_load(self, **changes: float) -> None:
        self._talker.set_load(**changes)

    def _note_sent(self) -> None:
        sent = self._talker.trunk_end.sent
        assert sent
        modes = sent.shares.modes[::PERIOD_FRAMES]
        self._sent.add(
            np.select(
                [sent.wanted & ~sent.granted, modes < 0, sent.granted], [_FROZEN, _FEWER_BITS, _SPEECH]
            ).astype(np.uint8)
        )

    def _note_heard(self, heard: TrunkHeard) -> None:
        modes = heard.modes[::PERIOD_FRAMES]
        self._heard.add(
            np.select([modes == LOST, modes < 0, modes < SILENT], [_LOST, _FEWER_BITS, _SPEECH]).astype(
                np.uint8
            )
        )
