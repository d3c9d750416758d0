"""Finding a call's FEC blocks in raw line bits.

Each block is replaced with stand-in plain frames, which are never played. They keep the deframer locked, so
that plain frames can follow a block without a break. The line comes out one block late.
"""

import numpy as np

from vadmux.call.blocks import (
    BLOCK_BYTES,
    BLOCK_FRAMES,
    Block,
    BlockMarker,
    fec_level_of,
    new_envelope,
    read_message,
)
from vadmux.units import FRAME_BITS, FRAME_BYTES, Bytes
from vadmux.wire.fec.adaptation import UNHEARD, Adaptation
from vadmux.wire.fec.bch import FAILED
from vadmux.wire.fec.envelope import DecodedBlock
from vadmux.wire.fec.signatures import NO_KIND
from vadmux.wire.frame import DATA_HEADER
from vadmux.wire.marker import ONSET, PAUSE, write_marker
from vadmux.wire.sync import FIRST_OFFSET

_BLOCK_BITS = 8 * BLOCK_BYTES
# Blocks are still expected at their old alignment until this many are missed, to ride out a burst.
_MOST_MISSES = 20
_EMPTY_SLOT = bytes([DATA_HEADER]).ljust(FRAME_BYTES, b"\0")


def marker_frame(marker: BlockMarker) -> bytes:
    frame = np.zeros((1, 1, FRAME_BYTES), np.uint8)
    which = ONSET if marker.onset else PAUSE
    write_marker(frame, 0, 0, which, marker.variant, marker.noise, marker.turn)
    return frame.tobytes()


def _stand_ins(block: Block | None) -> bytes:
    """The plain frames that replace a block.

    The last frame of a failed block is left alone, since after a slip the next block may begin in it.
    """
    last = b"" if block is None else marker_frame(block.marker) if block.marker else _EMPTY_SLOT
    return _EMPTY_SLOT * (BLOCK_FRAMES - 1) + last


class BlockFinder:
    """Finds and decodes the FEC blocks on a call's line, and tells the Adaptation what it hears."""

    def __init__(self, adaptation: Adaptation) -> None:
        self._adaptation, self._envelope = adaptation, new_envelope()
        self._held = bytes(BLOCK_BYTES)
        # In bits from the start of what is held: where the search goes on, and where a block is expected.
        self._searched, self._expected = 0, 0
        self._misses, self._kind = _MOST_MISSES, NO_KIND

    def process(self, data: bytes) -> tuple[Bytes, list[tuple[int, Block | None]]]:
        """Take whole frames' worth of bytes. Return as many, with stand-ins for blocks, and the blocks.

        Each block comes with the index of its first frame in the deframer's output for those bytes. That
        index may lie beyond the output's end. A block with too many errors to decode is None.
        """
        line, end, found = np.frombuffer(bytearray(self._held + data + b"\0"), np.uint8), 8 * len(data), []
        while self._searched < end:
            expecting = self._misses < _MOST_MISSES
            stop = min(self._expected, end) if expecting else end
            bit = self._envelope.hunt(line, self._searched, stop) if self._searched < stop else stop
            if bit == end:
                self._searched = end
                break
            decoded = self._envelope.decode(line, bit, self._kind)
            block = self._take(decoded, bit)
            if decoded:
                _overwrite(line, bit, stand_ins := _stand_ins(block))
                self._searched = bit + 8 * len(stand_ins)
                found.append(((bit - FIRST_OFFSET) // FRAME_BITS + 1, block))
        self._searched, self._expected = self._searched - end, self._expected - end
        self._held = line[len(data) : -1].tobytes()
        return line[: len(data)], found

    def _take(self, decoded: DecodedBlock | None, bit: int) -> Block | None:
        adaptation, block = self._adaptation, None
        if decoded and decoded.errors[0] != FAILED:
            block = read_message(decoded.kind, decoded.message)
        # A probe's sender flips some bits on purpose (see coded_sender.py), so its errors are not counted.
        if decoded and not (block and block.report == UNHEARD):
            adaptation.meter.count_words(self._envelope.layouts[decoded.kind], decoded.errors)
        else:
            adaptation.meter.miss_block()
        self._expected, self._searched = bit + _BLOCK_BITS, bit + 1
        self._misses += 1
        if decoded and block:
            # After a block at FEC level 0, plain frames follow.
            self._misses, self._kind = 0 if block.fec_level else _MOST_MISSES, decoded.kind
            if decoded.sure:
                adaptation.far_level = fec_level_of(decoded.kind)
                adaptation.hear(block.report)
        return block


def _overwrite(line: Bytes, bit: int, frames: bytes) -> None:
    span = line[bit >> 3 : (bit >> 3) + len(frames) + 1]
    shift = 8 - (bit & 7)
    kept = int.from_bytes(span.tobytes()) & ~((1 << 8 * len(frames)) - 1 << shift)
    span[:] = np.frombuffer((kept | int.from_bytes(frames) << shift).to_bytes(len(span)), np.uint8)
