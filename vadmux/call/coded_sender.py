"""The sending half of a call with error correction. Each five frames go out plain, or as one block."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from vadmux.call.blocks import (
    BLOCK_FRAMES,
    FLOOR_IDLE,
    SLOT_DIGITS,
    Block,
    BlockMarker,
    data_room,
    new_envelope,
    parity_share,
    rate_modes_of,
    write_message,
)
from vadmux.call.sender import Transmitter, count_kinds
from vadmux.codec.adpcm import NO_MARKS, SILENT
from vadmux.units import (
    FRAME_BYTES,
    FRAME_SAMPLES,
    PAYLOAD_BITS,
    Array,
    Bytes,
    Flags,
    FrameKind,
    Ints,
    Samples,
)
from vadmux.voice import SpeechSender, VoiceSettings
from vadmux.wire.fec.adaptation import UNHEARD
from vadmux.wire.floor import STOLEN_BITS, steal_state_for
from vadmux.wire.frame import SYNC
from vadmux.wire.marker import TURN_BITS

_SPEECH, _DATA, _MARKER, _ = (kind.value for kind in FrameKind)
# A frame that is held until its block of five is complete. `codes` is the frame before scrambling.
_FRAME = np.dtype(
    [
        ("plain", np.uint8, FRAME_BYTES),
        ("codes", np.uint8, FRAME_BYTES),
        *((name, np.uint8) for name in ("kind", "steal_state", "variant", "turn", "onset")),
    ]
)


class FecLevelSource(Protocol):
    """Chooses the FEC level of each block: an Adaptation on a live line, or a FixedFecLevel."""

    @property
    def report(self) -> int: ...
    def next_level(self, in_pause: bool, has_vbd: bool) -> int | None: ...
    def count_parity(self, share: float) -> None: ...


class _Plan(NamedTuple):
    fec_level: int
    report: int
    floor: int


def _without_sync_patterns(probe: bytes) -> bytes:
    """Flip a bit wherever a probe imitates the sync pattern.

    A far end without FEC might play such a part as a frame. One with FEC corrects the flipped bits.
    """
    line = np.frombuffer(bytearray(probe), np.uint8)
    line[::FRAME_BYTES] ^= (line[::FRAME_BYTES] >> 5 == SYNC) * np.uint8(0x80)
    return line.tobytes()


class _PlanningSender(SpeechSender):
    """A SpeechSender that codes each frame in the bit-rate mode that its FEC block has room for.

    It holds the frames, and a plan for each block, until CodedTransmitter takes them.
    """

    def __init__(self, settings: VoiceSettings, schedule: FecLevelSource) -> None:
        super().__init__(settings)
        self._schedule = schedule
        # The frames that have not gone out, and a plan for each five of them: None if they go plain.
        self.held = np.zeros(0, _FRAME)
        self.plans: list[_Plan | None] = []

    def _plan(self, speech: Flags) -> None:
        for frame in range(len(self.plans) * BLOCK_FRAMES - len(self.held), len(speech), BLOCK_FRAMES):
            fec_level = self._schedule.next_level(not speech[frame, 0], self.has_vbd)
            stolen = int(STOLEN_BITS[self.steal_states[frame]]) if len(self.steal_states) else 0
            floor = stolen or (FLOOR_IDLE if self.floor else 0)
            self.plans.append(None if fec_level is None else _Plan(fec_level, self._schedule.report, floor))

    def _encode(self, audio: Samples, modes: Ints, marks: Bytes) -> Ints:
        self._plan(speech := modes != SILENT)
        runs, first = [], -len(self.held)
        for coded, group in itertools.groupby(self.plans, bool):
            plans = list(group)
            start, stop = max(first, 0), min(first + len(plans) * BLOCK_FRAMES, len(modes))
            own = modes[start:stop]
            if coded:
                rate_modes = [
                    rate_mode
                    for plan in plans
                    if plan
                    for rate_mode in rate_modes_of(plan.fec_level, plan.floor)
                ]
                own = np.where(
                    speech[start:stop], -np.array(rate_modes)[start - first : stop - first, None], SILENT
                )
            part = audio[start * FRAME_SAMPLES : stop * FRAME_SAMPLES]
            runs.append(super()._encode(part, own, NO_MARKS if coded else marks[start:stop]))
            first += len(plans) * BLOCK_FRAMES
        return np.concatenate(runs) if runs else super()._encode(audio, modes, marks)

    def _finish(
        self,
        frames: Bytes,
        variants: Bytes,
        speech: Flags,
        powers: Samples,
        differences: Samples,
        first_frame: int,
    ) -> Bytes:
        self._plan(speech[:-1])
        new = np.zeros(len(frames), _FRAME)
        new["codes"] = frames[:, 0]
        kinds = super()._finish(frames, variants, speech, powers, differences, first_frame)
        new["plain"], new["kind"], new["onset"] = frames[:, 0], kinds[:, 0], speech[1:, 0]
        new["turn"] = np.arange(first_frame, first_frame + len(frames)) % self._cycle
        if self.floor:
            new["variant"], new["steal_state"] = variants, self.steal_states if len(self.steal_states) else 0
        self.held = np.frombuffer(bytearray(self.held.tobytes() + new.tobytes()), _FRAME)
        return kinds


class CodedTransmitter(Transmitter):
    """A Transmitter with error correction.

    With `one_way`, blocks of data use the next higher FEC level, since nothing can be sent again.
    """

    step_frames = BLOCK_FRAMES

    def __init__(
        self,
        settings: VoiceSettings,
        fill: Callable[[int], bytes],
        waiting: Callable[[], bool],
        schedule: FecLevelSource,
        one_way: bool = False,
    ) -> None:
        self._schedule, self._one_way, self._envelope = schedule, one_way, new_envelope()
        # The hex digits of the data slot that is partly sent, and how many of them have gone.
        self._slot, self._phase = "", 0
        self._noise = 0
        super().__init__(settings, fill, waiting)

    def _new_sender(self, settings: VoiceSettings) -> SpeechSender:
        self._planner = _PlanningSender(settings, self._schedule)
        return self._planner

    def _emit(self, frames: Bytes, kinds: Bytes) -> bytes:
        planner, count = self._planner, len(self._planner.held) // BLOCK_FRAMES
        ready, planner.held = planner.held[: count * BLOCK_FRAMES], planner.held[count * BLOCK_FRAMES :]
        plans, planner.plans = planner.plans[:count], planner.plans[count:]
        self.kinds, self.loans, self.rungs = (
            ready["kind"].copy(),
            ready["steal_state"].copy(),
            np.zeros_like(ready["kind"]),
        )
        parts, first = [], 0
        for plan, group in itertools.groupby(plans):
            frames_of_group = slice(first, first := first + BLOCK_FRAMES * len(list(group)))
            if plan:
                starts = range(frames_of_group.start, first, BLOCK_FRAMES)
                parts += [self._block(plan, ready[start : start + BLOCK_FRAMES], start) for start in starts]
            else:
                parts.append(self._plain(ready[frames_of_group]))
        count_kinds(self.frames_sent, self.kinds)
        self.frames_lent += int(np.count_nonzero(STOLEN_BITS.take(self.loans[self.kinds == _SPEECH])))
        return b"".join(parts)

    def _plain(self, held: Array) -> bytes:
        if self._slot:
            self._slots.hold(bytes.fromhex("0" + self._slot))
            self._slot, self._phase = "", 0
        frames, kinds, steal_states = (
            np.ascontiguousarray(held[name]) for name in ("plain", "kind", "steal_state")
        )
        self._slots.write(frames, kinds, self._fill, steal_states)
        self._follow_noise(held)
        for _ in range(len(held) // BLOCK_FRAMES):
            self._schedule.count_parity(0.0)
        return frames.tobytes()

    def _block(self, plan: _Plan, held: Array, first: int) -> bytes:
        kinds, marker = held["kind"].tolist(), None
        speech = tuple(
            int.from_bytes(held["codes"][frame].tobytes()) % (1 << PAYLOAD_BITS) if kind == _SPEECH else None
            for frame, kind in enumerate(kinds)
        )
        if _MARKER in kinds or (plan.fec_level == 0 and _SPEECH in kinds):
            *_, variant, turn, onset = held[-1].tolist()
            marker = BlockMarker(bool(onset), variant, self._follow_noise(held), turn)
        self._slot = self._slot or self._slots.release().hex()[1:]
        block = Block(plan.fec_level, plan.report, self._phase, "", speech, plan.floor, marker)
        if self._one_way and block.only_data:
            block = block._replace(fec_level=plan.fec_level + 1)
        block = block._replace(data=self._take_digits(data_room(block)))
        self._schedule.count_parity(parity_share(block.kind))
        rate_modes = rate_modes_of(plan.fec_level, 0)
        self.rungs[first : first + BLOCK_FRAMES] = rate_modes
        self.loans[first : first + BLOCK_FRAMES] = [
            steal_state_for(lower - rate_mode)
            for lower, rate_mode in zip(rate_modes_of(plan.fec_level, plan.floor), rate_modes, strict=True)
        ]
        encoded = self._envelope.encode(block.kind, write_message(block))
        return _without_sync_patterns(encoded) if plan.report == UNHEARD else encoded

    def _follow_noise(self, held: Array) -> int:
        """One noise description for all these frames' markers. Digital silence wins, since it signals a
        reset.
        """
        words = held["plain"][held["kind"] == _MARKER, -2:].tolist()
        noises = [(high << 8 | low) >> TURN_BITS for high, low in words]
        self._noise = noises[-1] if noises else self._noise
        return 0 if 0 in noises else self._noise

    def _take_digits(self, count: int) -> str:
        start, end = self._phase, self._phase + count
        if (missing := -(-(end - len(self._slot)) // SLOT_DIGITS)) > 0:
            slots = self._fill(missing).hex()
            self._slot += "".join(
                [slots[at + 1 : at + 1 + SLOT_DIGITS] for at in range(0, len(slots), 2 * FRAME_BYTES)]
            )
        digits = self._slot[start:end]
        self._slot, self._phase = self._slot[end - end % SLOT_DIGITS :], end % SLOT_DIGITS
        return digits


class FixedFecLevel(NamedTuple):
    """A constant FEC level, for a capture file, which has no return path to report errors on."""

    fec_level: int
    report: int = 0

    def next_level(self, in_pause: bool, has_vbd: bool) -> int:
        return self.fec_level

    def count_parity(self, share: float) -> None:
        pass
