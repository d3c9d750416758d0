"""The sending half of the speech path: detect, gate, code and frame."""

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, SILENT
from vadmux.codec.comfort import COLOUR_BITS, describe_noise
from vadmux.codec.delay import Delay
from vadmux.codec.dither import Dither
from vadmux.codec.filterbank import code_widths
from vadmux.codec.subband import Encoder
from vadmux.detect.gate import Gate
from vadmux.detect.vbd import VbdDetector
from vadmux.errors import VadmuxError
from vadmux.jit import bank_kernel, kernel_input
from vadmux.units import FRAME_BYTES, FRAME_SAMPLES, Bytes, Flags, FrameKind, Ints, Samples
from vadmux.voice.background import Background
from vadmux.voice.settings import VoiceSettings
from vadmux.wire.floor import STOLEN_BITS, StealingSchedule, floor_bits
from vadmux.wire.frame import DATA_HEADER, FramePacker
from vadmux.wire.marker import ONSET, PAUSE, write_marker
from vadmux.wire.scrambler import (
    CYCLE_STARTS,
    FLOOR_TURNS,
    MARKS,
    PERIOD,
    ROUND,
    first_turn,
    next_turn,
    scramble,
)
from vadmux.wire.slots import NOTHING_STOLEN

# Within a pause, a marker describes the noise again when its level has moved, and every REPEAT_FRAMES in any
# case. A fall is checked for more often, since comfort noise that is too loud is the worse error.
CHECK_FRAMES, FALL_CHECK_FRAMES, REPEAT_FRAMES, LEVEL_CHANGE_DB = 32, 8, 256, 2
# Far beyond full scale, yet small enough that no sum of squares overflows.
LARGEST_SAMPLE = 1000.0

_PAUSE_AGE, _SINCE_MARKER, _NOISE, _WAS_RESET, _SIZE = range(5)
_SPEECH, _DATA, _MARKER, _ = (kind.value for kind in FrameKind)
_PLAIN = 0
_MODES = np.array([SILENT, FULL_RATE], np.int32)


@bank_kernel
def _finish_frames(
    state: Ints,
    turn: int,
    variants: Bytes,
    speech: Flags,
    powers: Samples,
    differences: Samples,
    frames: Bytes,
    kinds: Bytes,
) -> None:
    """Scramble the speech frames, and turn the rest into markers and empty data slots.

    `speech` has one more row than `frames`, so that the frame before an onset can announce it.
    """
    for frame in range(len(frames)):
        for channel in range(len(state)):
            if speech[frame, channel]:
                scramble(frames, frame, channel, turn)
                kinds[frame, channel], state[channel, _PAUSE_AGE] = _SPEECH, 0
                continue
            age, noise, onset = state[channel, _PAUSE_AGE], state[channel, _NOISE], speech[frame + 1, channel]
            due = age == 0 or onset or state[channel, _SINCE_MARKER] >= REPEAT_FRAMES
            if due or age % FALL_CHECK_FRAMES == 0:
                noise = describe_noise(powers[frame, channel], differences[frame, channel])
                if state[channel, _WAS_RESET]:
                    noise = state[channel, _WAS_RESET] = 0
                rise_db = (noise >> COLOUR_BITS) - (state[channel, _NOISE] >> COLOUR_BITS)
                due |= rise_db <= -LEVEL_CHANGE_DB or (rise_db >= LEVEL_CHANGE_DB and age % CHECK_FRAMES == 0)
            if due:
                variant, stated = (
                    (0 | variants[frame], turn - CYCLE_STARTS[turn])
                    if turn >= FLOOR_TURNS
                    else (_PLAIN, turn)
                )
                write_marker(frames, frame, channel, ONSET if onset else PAUSE, variant, noise, stated)
                kinds[frame, channel], state[channel, _NOISE], state[channel, _SINCE_MARKER] = (
                    _MARKER,
                    noise,
                    0,
                )
            else:
                kinds[frame, channel], frames[frame, channel, 0] = _DATA, DATA_HEADER
            state[channel, _SINCE_MARKER] += 1
            state[channel, _PAUSE_AGE] = age + 1 if age < REPEAT_FRAMES else age + 1 - CHECK_FRAMES
        turn = next_turn(turn)


@bank_kernel
def _count_unusable(samples: Samples) -> int:
    count = 0
    for index in range(len(samples)):
        count += not abs(samples[index]) <= np.float32(LARGEST_SAMPLE)
    return count


class SpeechSender:
    """Turns audio into speech frames, markers and empty data slots, for a bank of channels.

    Frames come out as [frame, channel, 14] with their kinds, `delay_frames` behind the audio. The detector
    runs on the live signal. The encoder runs behind it and knows which frames will be sent, so it flushes its
    state in a pause exactly as the far decoder does.
    """

    def __init__(self, settings: VoiceSettings, channels: int = 1) -> None:
        self.channels = channels
        self.encoder = Encoder(channels, settings.bands)
        detector = settings.make_detector()
        self.detector = detector.bank(channels)
        # A detector may take a steady signal for noise, so voice-band data is sent whatever it decides.
        self._vbd_detector, self._dither = VbdDetector(channels), Dither(channels)
        # Whether the last block of audio held voice-band data.
        self.has_vbd = False
        self._gate = Gate(channels, *settings.gate_ms(detector))
        # One frame more than the look-ahead, to announce each onset.
        self.delay_frames = self._gate.delay_frames + 1
        self._filling = self.delay_frames
        self._audio = Delay(self.delay_frames * FRAME_SAMPLES, channels)
        self._speech = Delay(1, channels, np.bool_)
        self._background = Background(channels)
        self._packer = FramePacker(code_widths(settings.bands))
        self._first_turn = first_turn(settings.bands)
        self._marks = MARKS[self._first_turn :][:PERIOD]
        self._cycle = PERIOD
        bits = floor_bits(settings.data_floor_kbps)
        self.floor = StealingSchedule(bits) if bits else None
        if self.floor:
            self._first_turn, self._cycle = self.floor.first_turn, ROUND
        # The steal state (see wire/floor.py) of each frame that was last returned. It is empty if no bits
        # could be stolen from them.
        self.steal_states = NOTHING_STOLEN
        self._frames_sent = 0
        self._state = np.zeros((channels, _SIZE), np.int32)
        # The description last sent on each channel.
        self.noise = self._state[:, _NOISE]

    @property
    def frames_to_next_round(self) -> int:
        """With a data floor: how many more frames of audio complete the current round, or else the next."""
        assert self.floor
        return self._filling + (self.floor.frames_left or ROUND)

    def lead_in(self, count: int) -> tuple[Bytes, Bytes]:
        """Silent frames to send before the first audio, so that the far end has lock when it starts."""
        if self._frames_sent:
            raise VadmuxError("a lead-in must come before the first frame of audio")
        speech = np.zeros((count + 1, self.channels), np.bool_)
        speech[-1] = True
        frames = self._silence(speech, -count)
        self._state[:] = 0
        return frames

    def process(self, samples: Samples, verdict: bool | None = None) -> tuple[Bytes, Bytes]:
        """Take whole frames as [sample, channel]. A `verdict` of speech or silence bypasses the detector."""
        self.encoder.frames_in(samples)
        samples = kernel_input(samples, np.float32)
        if _count_unusable(samples.ravel()):
            raise VadmuxError(
                "the audio has samples that are NaN, infinite or far beyond the full scale of ±1"
            )
        self.has_vbd = False
        if verdict is None:
            vbd = self._vbd_detector.by_frame(samples)
            self.has_vbd = b"\1" in vbd.tobytes()
            return self._send(self._dither.process(samples, vbd), self.detector.process(samples) | vbd)
        return self._send(samples, np.full((len(samples) // FRAME_SAMPLES, self.channels), verdict))

    def idle(self, count: int) -> tuple[Bytes, Bytes]:
        """Let frames pass with no audio. The detector is not shown them, or it would learn from them."""
        silence = np.zeros((count * FRAME_SAMPLES, self.channels), np.float32)
        return self._send(silence, np.zeros((count, self.channels), np.bool_))

    def flush(self) -> tuple[Bytes, Bytes]:
        """End the audio: the frames still held, then a marker after which data frames may follow."""
        frames, kinds = self.idle(self.delay_frames)
        steal_states = self.steal_states
        self._state[:, _PAUSE_AGE] = 0
        marker, marker_kind = self._silence(np.zeros((2, self.channels), np.bool_), self._frames_sent)
        self.steal_states = np.append(steal_states, np.uint8(0)) if len(steal_states) else steal_states
        return np.concatenate((frames, marker)), np.concatenate((kinds, marker_kind))

    def reset(self, channel: int) -> None:
        """Drop all that is held of one channel's call. A pause follows, marked as digital silence.

        The ADPCM state is not reset, because the far decoder's is not: the pause flushes both. The frame that
        is held back to announce an onset keeps its speech flag, since the announcement may have gone out.
        """
        self.encoder.reset_filters(channel)
        for bank in self.detector, self._vbd_detector, self._gate, self._audio, self._background:
            bank.reset(channel)
        self._state[channel, _PAUSE_AGE], self._state[channel, _WAS_RESET] = 0, True

    def _send(self, samples: Samples, decisions: Flags) -> tuple[Bytes, Bytes]:
        skipped = min(self._filling, len(decisions))
        self._filling -= skipped
        speech = self._speech.extend(self._gate.process(decisions))[skipped:]
        now = speech[:-1]
        delayed = self._audio.process(samples)[skipped * FRAME_SAMPLES :]
        audio, powers, differences = self._background.process(delayed, now)
        modes = _MODES.take(now)
        if self.floor:
            marks, self.steal_states, variants = self.floor.take(len(now))
            modes -= STOLEN_BITS.take(self.steal_states)[:, None] * now
        else:
            marks, variants = self._plain_marks(len(now)), NOTHING_STOLEN
        frames = self._packer.pack(self._encode(audio, modes, marks))
        kinds = self._finish(frames, variants, speech, powers, differences, self._frames_sent)
        self._frames_sent += len(now)
        return frames, kinds

    def _encode(self, audio: Samples, modes: Ints, marks: Bytes) -> Ints:
        return self.encoder.process(audio, modes, marks)

    def _plain_marks(self, count: int) -> Bytes:
        turn = self._frames_sent % PERIOD
        if len(self._marks) < turn + count:
            self._marks = np.tile(self._marks[:PERIOD], count // PERIOD + 2)
        return self._marks[turn : turn + count]

    def _silence(self, speech: Flags, first_frame: int) -> tuple[Bytes, Bytes]:
        frames = np.zeros((len(speech) - 1, self.channels, FRAME_BYTES), np.uint8)
        nothing = np.zeros(frames.shape[:2], np.float32)
        variants = np.full(len(frames), self.floor.idle_variant if self.floor else _PLAIN, np.uint8)
        self.steal_states = NOTHING_STOLEN
        return frames, self._finish(frames, variants, speech, nothing, nothing, first_frame)

    def _finish(
        self,
        frames: Bytes,
        variants: Bytes,
        speech: Flags,
        powers: Samples,
        differences: Samples,
        first_frame: int,
    ) -> Bytes:
        kinds, turn = np.empty(frames.shape[:2], np.uint8), self._first_turn + first_frame % self._cycle
        _finish_frames(self._state, turn, variants, speech, powers, differences, frames, kinds)
        return kinds
