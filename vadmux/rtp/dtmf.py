"""Plays a channel's telephone events as DTMF tones, each digit once, even if it is in the audio too.

the digit's in-band tone                       then
is sounding when the event comes               the generated tone takes over from it at once
has ended, and was long and clear enough       it was the digit, and nothing is generated
comes beside the event, or soon after it       it is muted
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vadmux.codec.dtmf import DIGITS, NO_DIGIT, QUICK_TEST_FRAMES, DtmfDetector, dtmf_tones, quick_digits
from vadmux.jit import bank_kernel
from vadmux.rtp.digits import DigitTracker, ReceivedDigit
from vadmux.rtp.formats import CLOCK_RATE, FRAME_STEPS, MS
from vadmux.units import FRAME_MS, FRAME_SAMPLES, Array, Ints, Samples

_LOUDEST, _FAINTEST = 3, 30
_MOST_WAITING = 64
# A digit that came by signalling has no level and no sequence number. It may be a copy of an event.
_SIGNALLED_LEVEL, _NO_SEQUENCE, _PAIRED_WITHIN = 10, -(1 << 60), 300 * MS
# In steps of the 8 kHz clock. A digit waits _WAIT for any earlier one that it has overtaken. After _GIVEN_UP
# with no packet, its end is taken to be lost. Its tone may return as an echo for some time after it.
_WAIT, _GIVEN_UP, _ECHO_BEGINS_WITHIN = 30 * MS, 250 * MS, 700 * MS
# The rest are in frames. Every tone and gap is long enough to be detected. A long queue gets shorter tones.
_SHORTEST_TONE, _GAP = 60 // FRAME_MS, 46 // FRAME_MS
_LONG_QUEUE, _QUEUED_TONE = 4, 50 // FRAME_MS
# Digital silence makes the voice coder forget any DC offset, which it would otherwise take off the tone.
_LEAD = 2
# The lengths at which every DTMF receiver, or most, accept a tone. Most ignore a break as short as _BREAK.
_SURELY_A_DIGIT, _LIKELY_A_DIGIT, _BREAK = 38 // FRAME_MS, 32 // FRAME_MS, 16 // FRAME_MS
_LEAKED_WITHIN = 300 // FRAME_MS
# Muting outlasts the tone, for its reverberation and for packets of it that were concealed.
_MUTE_HANGS = 40 // FRAME_MS
_PHASES_TRIED = 1200
_QUICK_TEST_HISTORY = (QUICK_TEST_FRAMES - 1) * FRAME_SAMPLES


@dataclass
class _Tone:
    digit: ReceivedDigit
    due: int
    frames_played: int = -_LEAD
    first_sample: int = 0
    begun: bool = False


@bank_kernel
def _mute_digits(heard: Ints, mute_until: Array, clock: int, hanging: int, samples: Samples) -> int:
    """Mute the in-band tones of digits that have had events. Returns the frames yet to mute.

    `heard` has the digit that the quick test found at the end of each frame.
    """
    for frame, code in enumerate(heard):
        hanging = max(hanging - 1, 0)
        if code != NO_DIGIT and clock < mute_until[code]:
            hanging = _MUTE_HANGS
            mute_until[code] = max(mute_until[code], clock + (len(heard) + hanging) * FRAME_STEPS)
        if hanging:
            for row in range(
                max(frame + 1 - QUICK_TEST_FRAMES, 0) * FRAME_SAMPLES, (frame + 1) * FRAME_SAMPLES
            ):
                samples[row] = 0
    return hanging


def _sample_in_step(code: int, latest: Samples) -> int:
    """The sample of a generated digit at which both tones have the phases with which this audio ends."""
    ending = latest[-2 * _QUICK_TEST_HISTORY :]
    matches = np.correlate(dtmf_tones(code, 0, 0, _PHASES_TRIED), ending - ending.mean())
    return int(matches.argmax()) + len(ending)


def _is_clear(code: int, latest: Samples) -> bool:
    """Whether a DTMF receiver would accept the tone. The quick test also finds tones spoilt by noise."""
    detector = DtmfDetector(1)
    for block in latest.reshape(-1, 10 * FRAME_SAMPLES, 1):
        detector.process(block)
        if detector.digit[0] == code:
            return True
    return False


class LatestAudio:
    """A history of what each channel has just played, since a digit's tone may come before its event."""

    def __init__(self, channels: int) -> None:
        self._ring, self._next = np.zeros((_LEAKED_WITHIN * FRAME_SAMPLES, channels), np.float32), 0

    def append(self, samples: Samples) -> None:
        while len(samples):
            part = samples[: len(self._ring) - self._next]
            self._ring[self._next : self._next + len(part)] = part
            self._next, samples = (self._next + len(part)) % len(self._ring), samples[len(part) :]

    def of(self, channel: int) -> Samples:
        return np.concatenate((self._ring[self._next :, channel], self._ring[: self._next, channel]))

    def reset(self, channel: int) -> None:
        self._ring[:, channel] = 0

    def rearrange(self, order: Array) -> None:
        self._ring = self._ring.take(order, axis=1)


class DtmfPlayer:
    """The generator of one channel's DTMF tones. `clock` is always in steps of the 8 kHz clock."""

    def __init__(self) -> None:
        self._tracker = DigitTracker()
        self._queue: list[_Tone] = []
        self._unpaired: deque[ReceivedDigit] = deque(maxlen=_MOST_WAITING)
        self._gap_left = self._mute_left = self._sounded_until = 0
        self._mute_until = np.zeros(len(DIGITS), np.int64)
        self._just_heard = np.zeros(_QUICK_TEST_HISTORY, np.float32)

    def idle(self, clock: int) -> bool:
        return not self._queue and clock >= self._mute_until.max()

    def take(
        self,
        header: bytes,
        payload: bytes,
        clock: int,
        jitter: int,
        latest_audio: Callable[[], Samples],
        clock_rate: int = CLOCK_RATE,
    ) -> int:
        """Take an event packet, and return how many digits it began. `latest_audio` runs up to `clock`."""
        self._expect(payload[0], clock, latest_audio)
        digits = self._tracker.take(header, payload, clock, clock_rate)
        return sum(self._begin(digit, clock, _WAIT + jitter, latest_audio()) for digit in digits)

    def take_signalled(self, code: int, steps: int, clock: int, latest_audio: Callable[[], Samples]) -> bool:
        """Take a whole digit that came by signalling, such as SIP INFO. Returns whether it is a new one."""
        self._expect(code, clock, latest_audio)
        digit = ReceivedDigit(code, _SIGNALLED_LEVEL, _NO_SEQUENCE, 0, clock, steps, ends=1)
        return self._begin(digit, clock, 0, latest_audio())

    def _expect(self, code: int, clock: int, latest_audio: Callable[[], Samples]) -> None:
        """Start to mute the digit's in-band tone."""
        if self.idle(clock):
            self._just_heard = latest_audio()[-_QUICK_TEST_HISTORY:]
        if code < len(DIGITS):
            self._mute_until[code] = clock + _ECHO_BEGINS_WITHIN

    def _begin(self, digit: ReceivedDigit, clock: int, wait: int, latest: Samples) -> bool:
        """Queue a digit's tone, unless it has been heard in the audio. Returns whether the digit counts."""
        if len(self._queue) >= _MOST_WAITING or self._came_both_ways(digit, clock):
            return False
        leaked, ago = self._leak(digit.code, clock, latest)
        long_enough = leaked >= (_LIKELY_A_DIGIT if ago > _BREAK else _SURELY_A_DIGIT)
        if ago and long_enough and _is_clear(digit.code, latest):
            self._sounded_until = clock
            return True
        tone = _Tone(digit, clock + wait)
        if leaked:
            tone = _Tone(digit, clock, -1, _sample_in_step(digit.code, latest) + FRAME_SAMPLES)
        position = len(self._queue)
        while (
            position
            and not (ahead := self._queue[position - 1]).begun
            and ahead.digit.sequence > digit.sequence > _NO_SEQUENCE
        ):
            position -= 1
        self._queue.insert(position, tone)
        return True

    def _came_both_ways(self, digit: ReceivedDigit, clock: int) -> bool:
        """Whether the digit has just come the other way: some phones send both an event and an INFO."""
        for other in self._unpaired:
            other_way = (other.sequence == _NO_SEQUENCE) != (digit.sequence == _NO_SEQUENCE)
            if other_way and other.code == digit.code and clock - other.last_heard <= _PAIRED_WITHIN:
                self._unpaired.remove(other)
                return True
        self._unpaired.append(digit)
        return False

    def play(self, clock: int, samples: Samples) -> bool:
        """Put the tones, or the gap after them, in the place of these samples. Returns whether it did."""
        sound = np.concatenate((self._just_heard, samples))
        heard, self._just_heard = quick_digits(sound), sound[-_QUICK_TEST_HISTORY:]
        if self._queue and not (tone := self._queue[0]).begun and tone.digit.code in heard:
            tone.due = clock
        for tone in self._queue:
            self._mute_until[tone.digit.code] = clock + _ECHO_BEGINS_WITHIN
        self._mute_left = _mute_digits(heard, self._mute_until, clock, self._mute_left, samples)
        done, frames = 0, len(heard)
        while done < frames and (self._gap_left or (self._queue and self._queue[0].due <= clock)):
            done += self._play_part(clock, samples[done * FRAME_SAMPLES :])
        if done:
            self._sounded_until = clock + done * FRAME_STEPS
        return done > 0

    def _leak(self, code: int, clock: int, latest: Samples) -> tuple[int, int]:
        """For how many frames the digit's in-band tone has been played, and how many frames ago it ended."""
        frames = min((clock - self._sounded_until) // FRAME_STEPS + QUICK_TEST_FRAMES, _LEAKED_WITHIN)
        heard = quick_digits(latest[-frames * FRAME_SAMPLES :])
        found = np.flatnonzero(heard == code)
        return (len(found), len(heard) - 1 - int(found[-1])) if len(found) > 1 else (0, 0)

    def _play_part(self, clock: int, samples: Samples) -> int:
        """Start with as much of a gap, a lead or a tone as fits. Returns how many frames that is."""
        frames = len(samples) // FRAME_SAMPLES
        if self._gap_left:
            frames = min(frames, self._gap_left)
            samples[: frames * FRAME_SAMPLES] = 0
            self._gap_left -= frames
            return frames
        tone = self._queue[0]
        digit, played, tone.begun = tone.digit, tone.frames_played, True
        if played < 0:
            frames = min(frames, -played)
            samples[: frames * FRAME_SAMPLES] = 0
        else:
            if digit.ends or clock - digit.last_heard > _GIVEN_UP:
                long_queue = len(self._queue) > _LONG_QUEUE
                length = _QUEUED_TONE if long_queue else max(digit.duration // FRAME_STEPS, _SHORTEST_TONE)
                if length - played <= frames:
                    frames, self._gap_left = max(length - played, 0), _GAP
                    del self._queue[0]
            dbm0, count = -min(max(digit.level, _LOUDEST), _FAINTEST), frames * FRAME_SAMPLES
            samples[:count] = dtmf_tones(digit.code, dbm0, tone.first_sample + played * FRAME_SAMPLES, count)
        tone.frames_played += frames
        return frames
