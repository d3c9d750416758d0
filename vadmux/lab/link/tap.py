"""Receivers that show the frames of a capture, and play nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vadmux.call.blocks import BLOCK_FRAMES, Block
from vadmux.call.coded_receiver import CodedReceiver
from vadmux.call.receiver import Receiver
from vadmux.units import FRAME_BYTES, Bytes
from vadmux.wire.fec.adaptation import Adaptation


class BlockPlace(NamedTuple):
    """A frame's place in an FEC block. `fec_level` is None if the block had too many errors to decode."""

    position: int
    fec_level: int | None


class Tap(Receiver):
    """A Receiver that returns the frames themselves, descrambled, with their kinds."""

    # Of the frames last returned, those that came in an FEC block, by their index.
    places: dict[int, BlockPlace]

    @property
    def offset(self) -> int:
        """How many bits after a multiple of 112 the frames start, or last started."""
        return int(self._deframer.offset[0])

    def take(self, line: bytes) -> tuple[Bytes, Bytes]:
        """Whole frames' worth of bytes give [frame, 14] and [frame], `late_frames` late."""
        self.places = {}
        blocks = np.frombuffer(line, np.uint8).reshape(-1, 1, FRAME_BYTES)
        frames, kinds = self._deframe(blocks, np.zeros((len(blocks), 1), np.bool_))
        return frames[:, 0], kinds[:, 0]


class CodedTap(Tap, CodedReceiver):
    """A Tap for a line with error correction."""

    def _replace_stand_ins(self, block: Block | None, start: int, frames: Bytes, kinds: Bytes) -> None:
        super()._replace_stand_ins(block, start, frames, kinds)
        for position in range(BLOCK_FRAMES):
            self.places[start + position] = BlockPlace(position, block.fec_level if block else None)


def make_tap(bands: int, fec: bool, accept: Callable[[bytes], None] = lambda slots: None) -> Tap:
    return CodedTap(accept, Adaptation()) if fec else Tap(bands, accept)
