"""Captures: the raw bits of one direction of a line, written and read with no far end."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from vadmux.call.receiver import Heard, Receiver
from vadmux.call.sender import LEAD_IN_FRAMES, Transmitter
from vadmux.data.oneway import Gap, OneWayReceiver, OneWaySender
from vadmux.data.packets import IdleFill
from vadmux.detect.gate import SHORTEST_RUN
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.units import FRAME_BYTES, FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Figures, FrameKind, Samples
from vadmux.voice import VoiceSettings
from vadmux.voice.pauses import USUAL_PAUSES, PauseHandling
from vadmux.wire.fec.level import CAPTURE_FEC_LEVEL, STRONGEST
from vadmux.wire.fec.signatures import has_blocks
from vadmux.wire.frame import DATA_HEADER
from vadmux.wire.slots import SlotWriter

if TYPE_CHECKING:
    from vadmux.wire.fec.meter import ErrorMeter

READ_BYTES = 4096 * FRAME_BYTES
# Random bytes give a brief false lock now and then.
_FEWEST_FRAMES, _LEAST_FRAME_SHARE = 8, 0.001
# Whether a capture has error correction is told from so many of its first bytes at least.
_BLOCK_BYTES, _FIRST_BYTES = 5 * FRAME_BYTES, 100 * FRAME_BYTES


def _holds_frames(counts: list[int]) -> bool:
    return sum(counts) - counts[FrameKind.LOST] >= max(_FEWEST_FRAMES, _LEAST_FRAME_SHARE * sum(counts))


def _with_a_long_start(pieces: Iterable[bytes]) -> Iterator[bytes]:
    pieces, start = iter(pieces), b""
    while len(start) < _FIRST_BYTES and (piece := next(pieces, None)) is not None:
        start += piece
    yield start
    yield from pieces


class CaptureWriter:
    """Encodes speech and data as a capture. `read_data(size)` gives the data, and b"" at its end."""

    def __init__(
        self, voice: VoiceSettings, read_data: Callable[[int], bytes], fec_strength: int | None = None
    ) -> None:
        if fec_strength is not None:
            require_range(setting("fec_strength"), fec_strength, 1, STRONGEST)
            voice = replace(voice, fec=True)
        self._sender = OneWaySender(read_data)
        # The receiver has no lock during the lead-in, so data waits for its end.
        self._fill: Callable[[int], bytes] = IdleFill(0).take
        fill, waiting = (lambda slots: self._fill(slots)), (lambda: self._sender.slots_wanted() > 0)
        self._has_fec = voice.fec
        if voice.fec:
            from vadmux.call.coded_sender import CodedTransmitter, FixedFecLevel

            schedule = FixedFecLevel(fec_strength or CAPTURE_FEC_LEVEL)
            self._transmitter: Transmitter = CodedTransmitter(voice, fill, waiting, schedule, one_way=True)
        else:
            self._transmitter = Transmitter(voice, fill, waiting)
        self._has_floor = voice.data_floor_kbps > 0
        self._samples = self._run_on_frames = 0

    def process(self, speech: Iterable[Samples]) -> Iterator[bytes]:
        """The whole capture, in pieces. It runs on in silence until the data is sent."""
        yield self._transmitter.lead_in()
        self._fill = self._sender.fill
        for block in speech:
            self._samples += len(block)
            yield self._transmitter.process(block)
        yield self._transmitter.flush()
        if self._has_fec:
            while slots := self._sender.slots_wanted():
                yield self._transmitter.idle(slots)
            # Flush the frames and the slot that wait for an FEC block, and add a block in case of a cut.
            yield self._transmitter.idle(3 * self._transmitter.step_frames)
            return
        if self._has_floor:
            # This sends again a slot that the end of the speech cut short.
            yield self._transmitter.idle(SHORTEST_RUN)
        while slots := self._sender.slots_wanted():
            yield self._silence(slots)
        # A frame is trusted only if a sync pattern follows it, and a cut may spoil the last one.
        yield self._silence(2)

    def figures(self) -> Figures:
        frames = sum(self._transmitter.frames_sent) + self._run_on_frames
        speech_samples = self._transmitter.frames_sent[FrameKind.SPEECH] * FRAME_SAMPLES
        return {
            "seconds": self._samples / SAMPLE_RATE,
            "speech_share": min(1.0, speech_samples / max(1, self._samples)),
            "data_bytes": self._sender.bytes_sent,
            "line_seconds": frames / FRAME_RATE,
            "line_bytes": frames * FRAME_BYTES,
        }

    def _silence(self, count: int) -> bytes:
        frames = np.full((count, FRAME_BYTES), DATA_HEADER, np.uint8)
        SlotWriter().write(frames, np.full(count, FrameKind.DATA, np.uint8), self._fill)
        self._run_on_frames += count
        return frames.tobytes()


class CaptureReader:
    """Decodes the speech and data of a capture.

    It hands `on_data` the data up to its first gap or, with `fill_gaps`, all of it with zeros in the gaps.
    """

    def __init__(
        self,
        bands: int,
        on_data: Callable[[bytes], object] | None,
        fill_gaps: bool = False,
        pauses: PauseHandling = USUAL_PAUSES,
    ) -> None:
        self._on_data = on_data
        self._fill_gaps, self._pauses = fill_gaps, pauses
        self._data = OneWayReceiver(self._take_data)
        self._receiver = Receiver(bands, self._data.accept, **pauses._asdict())
        self._written = self._samples = 0
        self._meter: ErrorMeter | None = None

    @property
    def gaps(self) -> list[Gap]:
        """What is missing from the data. Finding none is a gap only for a caller that wanted some."""
        return self._data.gaps if self._data.found_data or self._on_data else []

    @property
    def problems(self) -> list[str]:
        """One message for each fault in the data."""
        if self._data.mixed:
            return [
                *map(str, self.gaps),
                "the capture holds packets of more than one file; do not trust the data",
            ]
        return [str(gap) for gap in self.gaps]

    def process(self, line: Iterable[bytes]) -> Iterator[Samples]:
        """The speech of a whole capture, in pieces, aligned with the audio that was encoded."""
        opening: list[Heard] | None = []
        for heard in self._hear(line):
            samples = heard.samples
            if opening is not None:
                opening.append(heard)
                if sum(len(piece.kinds) for piece in opening) < 2 * LEAD_IN_FRAMES:
                    continue
                samples, opening = self._without_lead_in(opening), None
            self._samples += len(samples)
            yield samples
        if not _holds_frames(self._receiver.frames_heard):
            raise VadmuxError("no frames were found: the input is not a line capture, or is too short")
        if opening:
            yield (samples := self._without_lead_in(opening))
            self._samples += len(samples)
        if self.gaps and (end := self.gaps[-1].end):
            self._take_data(end, b"")

    def figures(self) -> Figures:
        frames = self._receiver.frames_heard
        figures: Figures = {
            "seconds": self._samples / SAMPLE_RATE,
            "speech_share": min(1.0, frames[FrameKind.SPEECH] * FRAME_SAMPLES / max(1, self._samples)),
            "data_bytes": self._data.bytes_received,
            "data_gaps": len(self.gaps),
            "sync_losses": self._receiver.sync_losses,
        }
        if meter := self._meter:
            figures |= {"bits_corrected": meter.bits_corrected, "uncorrected_words": meter.words_failed}
        return figures

    def _hear(self, line: Iterable[bytes]) -> Iterator[Heard]:
        for piece in _with_a_long_start(line):
            undecided = not (self._meter or _holds_frames(self._receiver.frames_heard))
            if undecided and has_blocks(piece, _BLOCK_BYTES):
                self._expect_blocks()
            heard = self._receiver.process(piece)
            if self._receiver.coder_mismatch:
                raise VadmuxError(self._receiver.coder_mismatch)
            yield heard
        yield self._receiver.flush()

    def _expect_blocks(self) -> None:
        from vadmux.call.coded_receiver import CodedReceiver
        from vadmux.wire.fec.adaptation import Adaptation

        adaptation = Adaptation()
        self._receiver = CodedReceiver(self._data.accept, adaptation, self._pauses)
        self._meter = adaptation.meter

    def _without_lead_in(self, opening: list[Heard]) -> Samples:
        samples, kinds = map(np.concatenate, zip(*opening, strict=True))
        # A capture that was cut may reach speech sooner.
        speech = np.flatnonzero(kinds[self._receiver.late_frames :][:LEAD_IN_FRAMES] == FrameKind.SPEECH)
        frames = speech[0] if len(speech) else LEAD_IN_FRAMES
        return samples[frames * FRAME_SAMPLES + self._receiver.delay_samples :]

    def _take_data(self, offset: int, data: bytes) -> None:
        if self._on_data is None or (offset > self._written and not self._fill_gaps):
            return
        for start in range(self._written, offset, READ_BYTES):
            self._on_data(bytes(min(READ_BYTES, offset - start)))
        self._on_data(data)
        self._written = max(self._written, offset + len(data))
