"""One direction of a simulated call: a talker's frames and a file's bytes, over the line, to a listener."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vadmux.call.sender import LEAD_IN_FRAMES, Transmitter
from vadmux.line import Line, LineSettings
from vadmux.units import FRAME_BYTES, FRAME_MS, FRAME_RATE, FRAME_SAMPLES, Bytes, Flags, FrameKind, Samples
from vadmux.voice import SpeechPlayer, VoiceSettings
from vadmux.wire.data.datalink import DataLink
from vadmux.wire.data.packets import IdleFill
from vadmux.wire.deframer import Deframer
from vadmux.wire.floor import LENT_BITS
from vadmux.wire.frame import DATA_HEADER
from vadmux.wire.scrambler import ROUND
from vadmux.wire.slots import PIECE_BITS, SlotReader, SlotWriter

_SPEECH, _DATA, _, _LOST = (kind.value for kind in FrameKind)
# Half a frame of slack, more than slips can add or take, keeps each frame in its own 2 ms at the far end.
_SLACK_BYTES = FRAME_BYTES // 2


@dataclass(frozen=True)
class Party:
    """What one end sends, and where that goes once it has crossed the line.

    `read_data(size)` gives the bytes to send, and b"" at their end.
    """

    speech: Iterable[Samples] = ()
    read_data: Callable[[int], bytes] | None = None
    on_heard: Callable[[Samples], object] | None = None
    on_data: Callable[[bytes], object] | None = None
    on_flags: Callable[[Flags], object] | None = None


class Frames(NamedTuple):
    """One channel's."""

    frames: Bytes
    kinds: Bytes
    loans: Bytes

    def speech_modes(self) -> Bytes:
        """0 for a frame that is not speech; for one that is, 1 more than the bits that each code lends."""
        return (self.kinds == _SPEECH) * (1 + LENT_BITS.take(self.loans))


def _in_rounds(speech: Iterable[Samples]) -> Iterator[Samples]:
    """A floor lends when data waits, so speech cannot be coded far ahead of the data."""
    size = ROUND * FRAME_SAMPLES
    return (block[start : start + size] for block in speech for start in range(0, len(block), size))


class Talker:
    """Codes a party's speech into frames with empty slots. When the speech ends, silent frames follow."""

    def __init__(self, party: Party, voice: VoiceSettings, waiting: Callable[[], bool]) -> None:
        self.samples = self.speech_frames = 0
        self.ended = False
        self._on_flags = party.on_flags
        self._transmitter = Transmitter(voice, lambda slots: bytes(slots * FRAME_BYTES), waiting)
        self._pieces = self._code(_in_rounds(party.speech) if voice.data_floor_kbps else party.speech)
        self._frames = bytearray(self._transmitter.lead_in())
        self._kinds = bytearray(self._transmitter.kinds)
        self._loans = bytearray(len(self._kinds))
        self._coded = 0

    @property
    def frames(self) -> int:
        """How many frames the audio read so far fills."""
        return math.ceil(self.samples / FRAME_SAMPLES)

    def take(self, count: int) -> Frames:
        while len(self._kinds) < count and not self.ended:
            self._keep(next(self._pieces))
        missing = max(0, count - len(self._kinds))
        frames = (
            self._frames[: count * FRAME_BYTES] + bytes([DATA_HEADER]).ljust(FRAME_BYTES, b"\0") * missing
        )
        kinds = self._kinds[:count] + bytes([_DATA]) * missing
        loans = self._loans[:count] + bytes(missing)
        del self._frames[: count * FRAME_BYTES], self._kinds[:count], self._loans[:count]
        frames_array, *rest = (np.frombuffer(each, np.uint8) for each in (frames, kinds, loans))
        return Frames(frames_array.reshape(count, FRAME_BYTES), *rest)

    def _code(self, speech: Iterable[Samples]) -> Iterator[bytes]:
        for block in speech:
            self.samples += len(block)
            yield self._transmitter.process(block)
        self.ended = True
        yield self._transmitter.flush()

    def _keep(self, frames: bytes) -> None:
        kinds = self._transmitter.kinds
        self._frames += frames
        self._kinds += kinds.tobytes()
        self._loans += self._transmitter.loans.tobytes().ljust(len(kinds), b"\0")
        flags = kinds[: self.frames - self._coded] == _SPEECH
        self._coded += len(flags)
        self.speech_frames += int(flags.sum())
        if self._on_flags:
            self._on_flags(flags)


class SimulatedDirection:
    """Speech is coded and played a block at a time; the line and the data channel move in smaller steps.

    Nothing answers speech, so it is played as soon as it is deframed, which aligns it with the input.
    Only the slots wait out the delay. Jitter counts in full, as it would in a playout buffer.
    """

    def __init__(
        self, party: Party, voice: VoiceSettings, line: LineSettings, index: int, sender: DataLink
    ) -> None:
        self.talker = Talker(party, voice, lambda: sender.waiting)
        self._sender, self._has_floor = sender, voice.data_floor_kbps > 0
        self._writer, self._reader = SlotWriter(), SlotReader()
        lead_in_s = LEAD_IN_FRAMES / FRAME_RATE
        self.line = Line(replace(line, outages=tuple((at + lead_in_s, s) for at, s in line.outages)), index)
        self.deframer = Deframer(1, voice.bands)
        self.silent_frames = self.lent_frames = self.lent_bits = self.lost_frames = self.misplayed_frames = 0
        self._on_heard = party.on_heard
        self._player = SpeechPlayer(voice.bands)
        self._unplayed: list[Frames] = []
        self._samples_to_skip = (LEAD_IN_FRAMES + 1) * FRAME_SAMPLES + self._player.delay_samples
        self._samples_heard = 0
        self._position = 0
        self._slack, self._slack_erased = bytearray(_SLACK_BYTES), bytearray(_SLACK_BYTES)
        self._delayed: deque[Frames] = deque()
        if frames := math.ceil((line.delay_ms + line.jitter_ms) / FRAME_MS):
            nothing = np.zeros((frames, FRAME_BYTES), np.uint8)
            self._delayed.append(
                Frames(nothing, np.full(frames, _LOST, np.uint8), np.zeros(frames, np.uint8))
            )
        # The lead-in comes before the call, so its slots are not the data link's.
        self._block = self.talker.take(LEAD_IN_FRAMES)
        self._writer.write(self._block.frames, self._block.kinds, IdleFill(index).take)
        self._unplayed.append(self._carry(self._block.frames))
        self._play()
        self._sent_modes = [np.zeros(1, np.uint8)]

    @property
    def frames_needed(self) -> float:
        """How long the call must last for all the speech to be heard."""
        if not self.talker.ended:
            return math.inf
        return 1 + math.ceil((self.talker.samples + self._player.delay_samples) / FRAME_SAMPLES)

    def start_block(self, frames: int) -> None:
        self._block = self.talker.take(frames)
        self._sent_modes.append(self._block.speech_modes())
        self._silent_before = np.concatenate(([0], np.cumsum(self._block.kinds != _SPEECH)))

    def step_end(self, start: int, silent_frames: int) -> int:
        """The end of the longest step from `start` that holds at most so many silent frames."""
        return int(self._silent_before.searchsorted(self._silent_before[start] + silent_frames, "right")) - 1

    def step(self, start: int, end: int) -> tuple[bytes, int]:
        """Send frames `start` to `end` of the block. Returns the slots that arrive, and the unused."""
        frames, kinds, loans = (each[start:end] for each in self._block)
        self._writer.write(frames, kinds, self._sender.fill, loans if self._has_floor else loans[:0])
        self._sender.clock.seconds += (end - start) / FRAME_RATE
        self.silent_frames += int(self._silent_before[end] - self._silent_before[start])
        if self._has_floor:
            lent = LENT_BITS.take(loans[kinds == _SPEECH])
            self.lent_frames += int(np.count_nonzero(lent))
            self.lent_bits += PIECE_BITS * int(lent.sum())
        self._unplayed.append(arrived := self._carry(frames))
        self._delayed.append(arrived)
        slots, unused, due = b"", 0, end - start
        while due:
            oldest = self._delayed.popleft()
            if len(oldest.kinds) > due:
                self._delayed.appendleft(Frames(*(each[due:] for each in oldest)))
                oldest = Frames(*(each[:due] for each in oldest))
            slots += self._reader.read(*oldest)
            unused, due = unused + self._reader.unused_slots, due - len(oldest.kinds)
        return slots, unused

    def play(self) -> None:
        """Play, and count, what has arrived since the last time."""
        if self._unplayed:
            heard = self._play()
            # The deframer is one frame late.
            sent, later = np.split(np.concatenate(self._sent_modes), [len(heard.kinds)])
            self._sent_modes = [later]
            modes = heard.speech_modes()
            self.lost_frames += int(np.count_nonzero(heard.kinds == _LOST))
            self.misplayed_frames += int(np.count_nonzero((modes > 0) & (modes != sent)))

    def _carry(self, frames: Bytes) -> Frames:
        cut_before = self.line.counters.outage_bytes
        runs = self.line.carry(frames.tobytes())
        end = (
            self._position + sum(len(run.data) for run in runs) + self.line.counters.outage_bytes - cut_before
        )
        for position, data in (*runs, (end, b"")):
            hole = position - self._position
            self._slack += bytes(hole) + data
            self._slack_erased += b"\1" * hole + bytes(len(data))
            self._position = position + len(data)
        size, shape = frames.size, (len(frames), 1, FRAME_BYTES)
        erased = None
        if 1 in self._slack_erased:
            erased = np.frombuffer(self._slack_erased[:size], np.bool_).reshape(shape).max(axis=2)
        blocks = np.frombuffer(self._slack[:size], np.uint8).reshape(shape)
        del self._slack[:size], self._slack_erased[:size]
        found, kinds = self.deframer.process(blocks, erased)
        return Frames(found[:, 0], kinds[:, 0], self.deframer.loans[:, 0])

    def _play(self) -> Frames:
        arrived = Frames(*map(np.concatenate, zip(*self._unplayed, strict=True)))
        self._unplayed.clear()
        wanted = self.talker.samples - self._samples_heard
        if self._on_heard and (wanted or not self.talker.ended):
            samples = self._player.process(*(each[:, None] for each in arrived))[:, 0]
            heard = samples[self._samples_to_skip :][:wanted]
            self._samples_to_skip = max(0, self._samples_to_skip - len(samples))
            self._samples_heard += len(heard)
            self._on_heard(heard)
        return arrived
