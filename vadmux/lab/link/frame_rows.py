"""Describes the frames of a capture, one row for each: the codes, the marker or the packet in it."""

from typing import Any, TypeAlias

import numpy as np

from vadmux.call.block_finder import marker_frame
from vadmux.call.blocks import BlockMarker
from vadmux.codec.adpcm import RATE_MODES
from vadmux.codec.comfort import noise_dbov
from vadmux.codec.filterbank import code_widths, filter_bank
from vadmux.data.oneway import SEED, describe_packet
from vadmux.data.packets import MAX_SLOTS, PacketFinder, is_idle, slots_for
from vadmux.lab.link.tap import Tap
from vadmux.units import FRAME_BITS, FRAME_BYTES, FRAME_RATE, Bytes, FrameKind
from vadmux.voice.player import read_noise
from vadmux.wire.floor import STOLEN_BITS
from vadmux.wire.frame import FramePacker

Row: TypeAlias = dict[str, Any]

_MARKER_VARIANTS, _MARKER_PATTERN_BYTES = 9, 8


class SlotRows:
    """Tells which packet each slot of the data channel belongs to.

    A packet is known only at its last slot, so the rows of its earlier slots are filled in then.
    """

    def __init__(self) -> None:
        self._finder = PacketFinder([SEED])
        self._rows: list[Row] = []
        self._taken = 0
        # Slots get rows only from when this is set.
        self.listing = False

    @property
    def complete(self) -> bool:
        """Whether enough slots have followed those that were taken for all their packets to have ended."""
        return not self._taken or len(self._rows) >= self._taken + MAX_SLOTS

    def accept(self, slots: bytes) -> None:
        if not self.listing:
            list(self._finder.process(slots))
            return
        for start in range(0, len(slots), FRAME_BYTES):
            slot = slots[start : start + FRAME_BYTES]
            self._rows.append({"content": "idle" if is_idle(slot) else "unknown"})
            for packet in self._finder.process(slot):
                length = slots_for(len(packet.body))
                packet_row = {**describe_packet(packet.body), "slots": length}
                for place, row in zip(range(length, 0, -1), reversed(self._rows), strict=False):
                    row.update(packet_row, slot=place)

    def take(self) -> list[Row]:
        """The rows of the slots that have been completed since the last call."""
        rows, self._taken = self._rows[self._taken :], len(self._rows)
        return rows


class FrameRows:
    """Describes frames of one capture, as a Tap returns them singly."""

    def __init__(self, line: bytes, bands: int, tap: Tap) -> None:
        self._line, self._bands, self._tap = line, bands, tap
        self._packer = FramePacker(code_widths(bands))
        self._marker_patterns = [
            (_pattern(marker_frame(BlockMarker(onset, variant, 0, 0))), "onset" if onset else "pause")
            for onset in (False, True)
            for variant in range(_MARKER_VARIANTS)
        ]

    def describe(self, number: int, frame: Bytes, kind: int) -> Row:
        bit, place = number * FRAME_BITS + self._tap.offset, self._tap.places.get(0)
        # An FEC block has a signature of its own, and no sync pattern or flags.
        header = None if place else self._header_at(bit)
        row: Row = {
            "frame": number,
            "time_s": number / FRAME_RATE,
            "bit": bit,
            "sync": header and header[:3],
            "flag": header and int(header[3]),
            "kind": FrameKind(kind).name.lower(),
            "in_sync": self._tap.locked,
        }
        if place:
            row["fec_block"] = {"frame": place.position + 1, "level": place.fec_level}
        if kind == FrameKind.SPEECH:
            row |= self._speech(frame)
        elif kind == FrameKind.MARKER:
            row |= self._marker(frame)
        return row

    def _header_at(self, bit: int) -> str | None:
        """The first four bits of a frame as they are on the line, if the capture has them."""
        if not 0 <= bit <= 8 * len(self._line) - 4:
            return None
        return "".join(f"{byte:08b}" for byte in self._line[bit // 8 : bit // 8 + 2])[bit % 8 :][:4]

    def _speech(self, frame: Bytes) -> Row:
        stolen = int(STOLEN_BITS[self._tap.loans[0]])
        rate_mode = stolen + int(self._tap.rungs.sum())
        codes, by_band, bits = self._packer.unpack(frame[None, None])[0, :, 0], [], []
        for group in filter_bank(self._bands).groups:
            for band, width in enumerate(group.bits):
                bits.append(width - RATE_MODES[rate_mode][band] if rate_mode else width)
                # The bits above these are data or parity.
                by_band.append((codes[group.positions][band :: len(group.bits)] % 2 ** bits[-1]).tolist())
        return {"code_bits": bits, "stolen_bits": stolen, "codes": by_band}

    def _marker(self, frame: Bytes) -> Row:
        pattern = _pattern(frame.tobytes())
        _, name = min(((pattern ^ known).bit_count(), name) for known, name in self._marker_patterns)
        noise = read_noise(
            frame[None, None], np.full((1, 1), FrameKind.MARKER, np.uint8), np.zeros(1, np.int32)
        )
        return {"marker": name, "noise_dbov": noise_dbov(int(noise[0, 0]))}


def _pattern(marker: bytes) -> int:
    return int.from_bytes(marker[:_MARKER_PATTERN_BYTES])
