"""The receiving half of a call with error correction. It takes blocks and plain frames in any mix."""

from collections import deque
from collections.abc import Callable

import numpy as np

from vadmux.call.block_finder import BlockFinder, marker_frame
from vadmux.call.blocks import BLOCK_BYTES, BLOCK_FRAMES, FLOOR_IDLE, SLOT_DIGITS, Block, rate_modes_of
from vadmux.call.receiver import Heard, Receiver
from vadmux.units import FRAME_BITS, FRAME_BYTES, FRAME_SAMPLES, PAYLOAD_BITS, Bytes, Flags, FrameKind
from vadmux.voice.pauses import USUAL_PAUSES, PauseHandling
from vadmux.wire.fec.adaptation import Adaptation
from vadmux.wire.fec.signatures import ALL_BUT_ONE, NO_KIND
from vadmux.wire.floor import steal_state_for
from vadmux.wire.frame import DATA_HEADER, SPEECH_HEADER
from vadmux.wire.slots import PIECES

_SPEECH, _DATA, _MARKER, _LOST = (kind.value for kind in FrameKind)
# When another FEC block is expected, frames are concealed until this many in a row have looked plain.
_RUN_TO_TRUST = 8
_HEADER_OF_KIND = np.array([SPEECH_HEADER, DATA_HEADER, DATA_HEADER, DATA_HEADER], np.uint8)
# A lost frame's flag might be either.
_KNOWN_BITS_OF_KIND = np.array([0xF0, 0xF0, 0xF0, 0xE0], np.uint8)


class CodedReceiver(Receiver):
    """A Receiver that also decodes FEC blocks. It is one block later than a plain one."""

    def __init__(
        self, accept: Callable[[bytes], None], adaptation: Adaptation, pauses: PauseHandling = USUAL_PAUSES
    ) -> None:
        super().__init__(2, accept, **pauses._asdict())
        self._take_slots, self._adaptation, self._finder = accept, adaptation, BlockFinder(adaptation)
        self.late_frames += BLOCK_FRAMES
        self.delay_samples += BLOCK_FRAMES * FRAME_SAMPLES
        self._missing = np.zeros((BLOCK_FRAMES, 1), np.bool_)
        # The blocks that have frames still to come, each with the count of its first frame.
        self._blocks: deque[tuple[int, Block | None]] = deque()
        self._frames_given = self._frames_to_trust = self._pieces_unused = 0
        self._among_blocks = False
        # The hex digits so far of a data slot that spans blocks. After a failed block there are too few.
        self._slot = ""

    def flush(self) -> Heard:
        return self.process(bytes(-len(self._held) % FRAME_BYTES + FRAME_BYTES + BLOCK_BYTES))

    def _deframe(self, blocks: Bytes, missing: Flags) -> tuple[Bytes, Bytes]:
        count, first = len(blocks), self._frames_given
        line, found = self._finder.process(blocks.tobytes())
        self._blocks += [(first + index, block) for index, block in found]
        missing = np.concatenate((self._missing, missing))
        missing, self._missing = missing[:count], missing[count:]
        self._deframer.strict[0] = self._adaptation.hears_clean_line
        frames, kinds = self._deframer.process(line.reshape(blocks.shape), missing)
        self.loans, self.rungs, self.unused_slots = (
            self._deframer.steal_states[:, 0],
            np.zeros(count, np.uint8),
            0,
        )
        done = 0
        while self._blocks and (start := self._blocks[0][0] - first) < count:
            block = self._blocks[0][1]
            if start > done:
                self._take_plain(frames[done:start, 0], kinds[done:start, 0], done)
            self._among_blocks = not block or block.fec_level > 0
            self._frames_to_trust = _RUN_TO_TRUST * self._among_blocks
            if block and start >= 0:
                self._take_data(block)
            self._replace_stand_ins(block, start, frames[:, 0], kinds[:, 0])
            if (done := start + BLOCK_FRAMES) > count:
                break
            self._blocks.popleft()
        if done < count:
            self._take_plain(frames[done:, 0], kinds[done:, 0], done)
        self._frames_given += count
        return frames, kinds

    def _take_plain(self, frames: Bytes, kinds: Bytes, first: int) -> None:
        steal_states = self.loans[first : first + len(kinds)]
        wrong = np.bitwise_count(
            (frames[:, 0] ^ _HEADER_OF_KIND.take(kinds)) & _KNOWN_BITS_OF_KIND.take(kinds)
        )
        if self._frames_to_trust or _LOST in kinds.tobytes():
            self._conceal_failed_blocks(frames, kinds)
            steal_states[kinds == _LOST] = 0
        self._adaptation.meter.count_headers(wrong, FRAME_BITS - PAYLOAD_BITS)
        if slots := self._slots.read(frames, kinds, steal_states):
            self._take_slots(slots)
            self._slot = ""
        self.unused_slots += self._slots.unused_slots

    def _conceal_failed_blocks(self, frames: Bytes, kinds: Bytes) -> None:
        """Mark as lost the frames that may belong to an undecoded block, whose bits can look like a frame."""
        for frame, (kind, (high, low)) in enumerate(zip(kinds.tolist(), frames[:, :2].tolist(), strict=True)):
            if kind == _LOST and ALL_BUT_ONE[high << 8 | low] != NO_KIND:
                self._frames_to_trust = max(self._frames_to_trust, BLOCK_FRAMES - 1)
            elif kind == _LOST and self._frames_to_trust and self._among_blocks:
                self._frames_to_trust = _RUN_TO_TRUST
            elif kind == _MARKER:
                self._frames_to_trust = 0
            elif self._frames_to_trust:
                kinds[frame], self._frames_to_trust = _LOST, self._frames_to_trust - 1
            self._among_blocks &= self._frames_to_trust > 0

    def _take_data(self, block: Block) -> None:
        if block.floor == FLOOR_IDLE:
            spoken = BLOCK_FRAMES - block.speech.count(None)
            unused, self._pieces_unused = divmod(self._pieces_unused + spoken, PIECES)
            self.unused_slots += unused
        if len(self._slot) == block.phase:
            digits = self._slot + block.data
        else:
            digits = block.data[-block.phase % SLOT_DIGITS :]
        whole = len(digits) - len(digits) % SLOT_DIGITS
        self._slot = digits[whole:]
        if slots := "".join(["0" + digits[at : at + SLOT_DIGITS] for at in range(0, whole, SLOT_DIGITS)]):
            self._take_slots(bytes.fromhex(slots))

    def _replace_stand_ins(self, block: Block | None, start: int, frames: Bytes, kinds: Bytes) -> None:
        """Replace the stand-in frames that fall within this output with the block's own frames."""
        due = slice(max(start, 0), min(start + BLOCK_FRAMES, len(kinds)))
        kinds[due], self.loans[due] = _DATA if block else _LOST, 0
        if block is None or block.only_data:
            return
        modes, with_floor = rate_modes_of(block.fec_level, 0), rate_modes_of(block.fec_level, block.floor)
        for frame in range(due.start, due.stop):
            own = frame - start
            if (codes := block.speech[own]) is not None:
                kinds[frame], frames[frame] = _SPEECH, np.frombuffer(codes.to_bytes(FRAME_BYTES), np.uint8)
                self.rungs[frame], self.loans[frame] = (
                    modes[own],
                    steal_state_for(with_floor[own] - modes[own]),
                )
            elif block.marker and own == block.speech.index(None):
                kinds[frame], frames[frame] = _MARKER, np.frombuffer(marker_frame(block.marker), np.uint8)
