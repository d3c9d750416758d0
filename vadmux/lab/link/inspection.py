"""Lists a stretch of a capture frame by frame, and finds where the whole of it lost and found sync."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vadmux.call.blocks import BLOCK_BYTES
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.lab.link.frame_rows import FrameRows, Row, SlotRows
from vadmux.lab.link.tap import Tap, make_tap
from vadmux.media.vmx import MAGIC
from vadmux.units import FRAME_BYTES, FRAME_RATE, LINE_RATE, FrameKind
from vadmux.wire.announcement import find_announcement
from vadmux.wire.fec.signatures import has_blocks

MAX_HOURS, LONGEST_STRETCH_S = 10, 120
MAX_BYTES = MAX_HOURS * 3600 * LINE_RATE // 8
_PIECE_FRAMES, _SURVEY_BYTES = 128, 4096 * FRAME_BYTES
# A trunk announces itself at its start, and one of these many frames will show it.
_ANNOUNCING_FRAMES = 500
_AUDIO_MAGICS = (b"RIFF", b"RF64", b"FORM", b"fLaC", b"OggS", b"ID3", b".snd")


@dataclass(frozen=True, repr=False)
class Inspection:
    """A capture as its receiver sees it. The fields are the JSON keys of `vadmux inspect`.

    `frames` has a dictionary for each frame of the chosen stretch. The rest is about the whole capture:
    `sync_events` says where sync was lost and found, and `frame_counts` counts the frames by kind.
    """

    line_seconds: float
    bands: int
    fec: bool
    frame_counts: dict[str, int]
    sync_events: list[Row]
    frames: list[Row]

    def __repr__(self) -> str:
        losses = sum(event["event"] == "lost" for event in self.sync_events)
        return f"<Inspection: {len(self.frames):,} frames of {self.line_seconds:g} s, sync_losses={losses}>"


def inspect_capture(
    line: bytes, start_s: float, seconds: float, progress: Callable[[float], None] = lambda share: None
) -> Inspection:
    """Times count from the capture's first bit. The coder, the data floor and FEC are recognised."""
    if len(line) > MAX_BYTES:
        raise VadmuxError(f"the capture is longer than {MAX_HOURS} hours, which is the limit")
    require_range(setting("start_s"), start_s, 0, math.inf)
    require_range(setting("seconds"), seconds, 0, math.inf)
    bands, fec = _survey(line)
    total = len(line) // FRAME_BYTES
    first, last = (math.ceil(round(min(at * FRAME_RATE, total), 6)) for at in (start_s, start_s + seconds))
    if first == total:
        raise VadmuxError(
            f"{setting('start_s', start_s)} is past the capture's end, at {total / FRAME_RATE:g} s"
        )
    if last - first > LONGEST_STRETCH_S * FRAME_RATE:
        raise VadmuxError(
            f"at most {LONGEST_STRETCH_S} s can be listed at a time; lower {setting('seconds')}"
        )
    reader = _Reader(line, bands, fec, range(first, last))
    reader.run(progress)
    counts = {kind.name.lower(): int(reader.counts[kind]) for kind in FrameKind}
    return Inspection(total / FRAME_RATE, bands, fec, counts, reader.events, reader.rows)


def _survey(line: bytes) -> tuple[int, bool]:
    """How many bands the speech has, and whether there is FEC. Anything but a call's capture is refused."""
    if line.startswith(MAGIC):
        raise VadmuxError("this is a .vmx file of compressed speech, not a call's capture; expand reads it")
    if line.startswith(_AUDIO_MAGICS):
        raise VadmuxError("this is an audio file, not a call's capture; encode makes a capture of it")
    for end in range(FRAME_BYTES, _ANNOUNCING_FRAMES * FRAME_BYTES, FRAME_BYTES):
        if find_announcement(line[max(end - 2 * FRAME_BYTES, 0) : end]):
            raise VadmuxError("this is the line of a trunk, not a call's capture")
    whole = line[: len(line) - len(line) % FRAME_BYTES]
    pieces = [whole[start : start + _SURVEY_BYTES] for start in range(0, len(whole), _SURVEY_BYTES)]
    if any(has_blocks(piece, BLOCK_BYTES) for piece in pieces):
        return 2, True
    counts = {bands: np.zeros(len(FrameKind), np.int64) for bands in (2, 5)}
    for bands, own in counts.items():
        tap = make_tap(bands, fec=False)
        for piece in pieces:
            own += np.bincount(tap.take(piece)[1], minlength=len(FrameKind))
    bands = max(counts, key=lambda bands: counts[bands][FrameKind.SPEECH])
    speech, data, markers, lost = counts[bands].tolist()
    # Any bytes give a brief false lock now and then, but they do not give a marker.
    if not markers and speech + data <= lost:
        raise VadmuxError("no frames were found: this is not a call's capture, or it is too short")
    return bands, False


class _Reader:
    """Goes through a capture in long pieces, and frame by frame only where something must be told.

    That is within the stretch, and in each piece where sync changes. A scout takes each piece first, to find
    those.
    """

    def __init__(self, line: bytes, bands: int, fec: bool, stretch: range) -> None:
        self._slots = SlotRows()
        self._scout, self._tap = make_tap(bands, fec), make_tap(bands, fec, self._accept)
        self._describer = FrameRows(line, bands, self._tap)
        self._line, self._stretch = line, stretch
        # The frame that the tap returns next.
        self._number = -self._tap.late_frames
        self.counts = np.zeros(len(FrameKind), np.int64)
        self.events: list[Row] = []
        self.rows: list[Row] = []

    def run(self, progress: Callable[[float], None]) -> None:
        blocks = len(self._line) // FRAME_BYTES + self._tap.late_frames
        for first in range(0, blocks, _PIECE_FRAMES):
            count = min(_PIECE_FRAMES, blocks - first)
            piece = self._line[first * FRAME_BYTES : (first + count) * FRAME_BYTES]
            piece = piece.ljust(count * FRAME_BYTES, b"\0")
            self._scout.take(piece)
            in_stretch = self._number < self._stretch.stop and self._stretch.start < self._number + count
            if in_stretch or first == 0 or _sync_of(self._scout) != _sync_of(self._tap):
                for start in range(0, len(piece), FRAME_BYTES):
                    self._take_one(piece[start : start + FRAME_BYTES])
            else:
                self.counts += np.bincount(self._tap.take(piece)[1], minlength=len(FrameKind))
                self._number += count
            progress((first + count) / blocks)

    def _accept(self, slots: bytes) -> None:
        if self._number < self._stretch.stop or not self._slots.complete:
            self._slots.accept(slots)

    def _take_one(self, block: bytes) -> None:
        tap, number, was_locked = self._tap, self._number, self._tap.locked
        self._slots.listing = number >= self._stretch.start
        (frame,), (kind,) = tap.take(block)
        self._number += 1
        if number < 0:
            return
        self.counts[kind] += 1
        event = None if tap.locked == was_locked else "found" if tap.locked else "lost"
        if event:
            self.events.append(
                {"frame": number, "time_s": number / FRAME_RATE, "event": event, "offset_bits": tap.offset}
            )
        if number in self._stretch:
            row = self._describer.describe(number, frame, kind)
            self.rows.append({**row, "sync_event": event, "slots": self._slots.take()})


def _sync_of(tap: Tap) -> tuple[bool, int]:
    return tap.locked, tap.sync_losses
