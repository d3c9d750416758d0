"""Two format 3 terminals and their circuits, run tick by tick as live nodes are, on a simulated clock."""

from random import Random

import numpy as np

from vadmux.line import LineSettings
from vadmux.link.session import Arrival
from vadmux.packet_trunk.circuit import Circuit
from vadmux.packet_trunk.events import PacketsPlayed, PacketsSent
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.packet_trunk.terminal import PacketTrunkTerminal, open_link
from vadmux.terminal import Speech
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.policy import DEFAULT_SHARING, Sharing
from vadmux.units import FRAME_SAMPLES, TICK_FRAMES, TICK_SAMPLES, Flags, Samples, Verdict
from vadmux.voice import VoiceSettings

CLEAN = LineSettings()
_LOOKAHEAD_MS = 20


class PacketPair:
    """Side 0 dials and side 1 answers. `sent` and `played` keep each side's events.

    No detector runs: a talker speaks in the frames that its caller marks, or else whenever it makes a sound.
    """

    def __init__(
        self,
        plan: PacketPlan,
        faults: LineSettings = CLEAN,
        far_plan: PacketPlan | None = None,
        *,
        key: bytes = b"",
        encrypt: bool = False,
        fec: bool = False,
        data_floor_kbps: float = 0,
        sharing: Sharing = DEFAULT_SHARING,
        signalling: bool = False,
    ) -> None:
        self.plans, self.ticks, self._random = [plan, far_plan or plan], 0, Random(faults.seed)
        self.keys, self.encrypts = [key, key], [encrypt, encrypt]
        self._fec, self._floor_kbps, self._sharing, self._signalling = (
            fec,
            data_floor_kbps,
            sharing,
            signalling,
        )
        self.circuits = [
            Circuit(each.medium, each.line_kbps, faults, side) for side, each in enumerate(self.plans)
        ]
        self.ends = [self._terminal(side) for side in range(2)]
        self.sent: list[list[PacketsSent]] = [[], []]
        self.played: list[list[PacketsPlayed]] = [[], []]

    @property
    def now(self) -> float:
        return self.ticks / 100

    def restart(self, side: int) -> None:
        self.ends[side] = self._terminal(side)

    def tick(self, *speech: Speech | None) -> None:
        """Run 10 ms, with what each side says in them."""
        self.ticks += 1
        for side, end in enumerate(self.ends):
            arrivals = [Arrival(0, data) for data in self.circuits[1 - side].leave(self.now)]
            self.played[side] += end.receive(arrivals, TICK_FRAMES)
            sent = end.transmit(TICK_FRAMES, speech[side] if side < len(speech) else None)
            if len(sent.wire_bytes):
                self.sent[side].append(sent)
            for data, _ in sent.datagrams:
                self.circuits[side].enter(data, self.now)

    def idle(self, seconds: float) -> None:
        for _ in range(round(100 * seconds)):
            self.tick()

    def say(self, samples: Samples, speaking: Flags | None = None, both_ways: bool = False) -> None:
        """Run for as long as [sample, talker] lasts. `speaking` is [frame, talker]."""
        if speaking is None:
            speaking = np.count_nonzero(samples.reshape(-1, FRAME_SAMPLES, samples.shape[1]), axis=1) > 0
        verdicts = np.where(speaking, Verdict.SPEECH, Verdict.BACKGROUND).astype(np.uint8)
        whole = Speech(samples, verdicts, samples.shape[1])
        for tick in range(len(samples) // TICK_SAMPLES):
            self.tick(*[whole.part(tick * TICK_FRAMES, TICK_FRAMES)] * (1 + both_ways))

    def heard(self, side: int = 1) -> Samples:
        """All that this side has played, as [sample, talker]."""
        return np.concatenate([each.samples for each in self.played[side]])

    def _terminal(self, side: int) -> PacketTrunkTerminal:
        plan = self.plans[side]
        link = open_link(
            plan, side == 0, self.keys[side], self.encrypts[side], self._fec, self._random.randbytes
        )
        gated = GatedTalkers(plan.talkers, None, (_LOOKAHEAD_MS, 0), sharded=False)
        epoch = self._random.getrandbits(32)
        return PacketTrunkTerminal(
            plan,
            link,
            VoiceSettings("always"),
            epoch,
            self._floor_kbps,
            self._sharing,
            self._signalling,
            gated,
        )
