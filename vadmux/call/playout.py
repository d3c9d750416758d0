"""A playout (jitter) buffer between two clocks, with no I/O. Time is counted in the frames pulled.

The buffer records its lowest fill in each quarter of a second. It steers the lower quartile of the last
twelve of these low points to a small margin. So it grows with steady jitter, follows a drifting clock, and
forgets a lone stall at once. It drops or adds frames in silence. Speech is cut only at the buffer's limit, or
when no pause has come within the timeout.
"""

from collections import deque

import numpy as np

from vadmux.units import FRAME_MS, FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, TICK_FRAMES, Flags, Samples

_PERIOD_FRAMES = FRAME_RATE // 4
_PERIODS_REMEMBERED = 12
_PAUSE_FRAMES = 10  # a shorter quiet stretch may be inside a word
_SHRINK_SPEED = 4  # frames dropped for each one played
_FADE_SAMPLES = SAMPLE_RATE * 40 // 1000
_CROSSFADE = np.linspace(0, 1, FRAME_SAMPLES + 2, dtype=np.float32)[1:-1]


class Playout:
    """An adaptive playout buffer for one channel of decoded audio."""

    def __init__(
        self, limit_ms: int = 1200, margin_frames: int = TICK_FRAMES, pause_timeout_s: float = 6
    ) -> None:
        self.adjusting = True
        self.frames_dropped = 0
        self.frames_added = 0
        self.speech_frames_dropped = 0
        self.speech_frames_missed = 0
        self._limit = limit_ms // FRAME_MS
        self.margin_frames = margin_frames
        self._pause_timeout = pause_timeout_s * FRAME_RATE
        self._samples = np.zeros(0, np.float32)
        self._quiet = bytearray()
        self._last_played: Samples = np.zeros(FRAME_SAMPLES, np.float32)
        self._synthesized = _FADE_SAMPLES  # samples synthesized since the last real frame
        self._starved = 0
        self._discontinuity = False
        self._quiet_run = _PAUSE_FRAMES
        self._waited = 0
        # Low points are kept as they would be with no adjustment, so that they stay true after one.
        self._lows: deque[int] = deque(maxlen=_PERIODS_REMEMBERED)
        self._period_left = 0

    @property
    def frames(self) -> int:
        return len(self._quiet)

    @property
    def idle(self) -> bool:
        """Nothing is held, and what was last played has faded away."""
        return not self._quiet and self._synthesized >= _FADE_SAMPLES

    def push(self, samples: Samples, quiet: Flags) -> None:
        """Add whole frames, with a flag for each that says whether it may be dropped."""
        self._samples = np.concatenate((self._samples, samples))
        self._quiet += quiet.tobytes()
        self._starved = 0
        if self.frames > self._limit:
            self._overflow()

    def push_concealed(self, samples: Samples) -> None:
        """Add the frames that conceal a gap, except for those whose time to play has already passed."""
        rest = samples[self._starved * FRAME_SAMPLES :]
        self.push(rest, np.ones(len(rest) // FRAME_SAMPLES, np.bool_))

    def silence(self) -> None:
        """Forget the sound that is held, but not what has been learnt of the line."""
        self._samples, self._last_played = np.zeros_like(self._samples), np.zeros_like(self._last_played)

    def pull(self, frames: int) -> Samples:
        """Always returns that many frames."""
        excess = self._excess(frames) if self.adjusting else 0
        self._waited = self._waited + frames if excess > 0 else 0
        in_pause = self._quiet_run >= _PAUSE_FRAMES
        if excess > 0:
            self._shrink(excess, frames, in_pause)
        elif excess < 0 and in_pause and self._quiet:
            added = min(-excess, frames)
            return np.concatenate((self._add(added), self._play(frames - added)))
        return self._play(frames)

    def _excess(self, frames: int) -> int:
        adjustment = self.frames_dropped - self.frames_added
        spare = self.frames - frames + adjustment
        if self._period_left <= 0:
            self._period_left = _PERIOD_FRAMES
            self._lows.append(spare)
        elif spare < self._lows[-1]:
            self._lows[-1] = spare
        if not self._starved:  # however long, a stall gives one low point
            self._period_left -= frames
        usual_low = sorted(self._lows)[len(self._lows) // 4]
        return min(usual_low, spare) - adjustment - self.margin_frames

    def _shrink(self, excess: int, frames: int, in_pause: bool) -> None:
        if self._waited > self._pause_timeout:
            self._drop(excess)
        elif in_pause:
            pause_left = self._quiet.find(0) if 0 in self._quiet else self.frames
            self._drop(min(excess, pause_left, _SHRINK_SPEED * frames))

    def _overflow(self) -> None:
        """Drop all silence and the oldest speech, and start measuring the low points afresh."""
        speech = np.frombuffer(bytes(self._quiet), np.uint8) == 0
        self.frames_dropped += self._quiet.count(1)
        self._samples = self._samples.reshape(-1, FRAME_SAMPLES)[speech].ravel()
        self._quiet = bytearray(self._quiet.count(0))
        self._drop(self.frames - self._limit // 2)
        self._lows.clear()
        self._period_left = 0
        self._discontinuity = True

    def _drop(self, frames: int) -> None:
        if frames > 0:
            self.frames_dropped += frames
            self.speech_frames_dropped += self._quiet.count(0, 0, frames)
            self._take(frames)
            self._discontinuity = True
            self._waited = 0

    def _take(self, frames: int) -> Samples:
        count = frames * FRAME_SAMPLES
        taken, self._samples = self._samples[:count], self._samples[count:]
        del self._quiet[:frames]
        return taken

    def _play(self, frames: int) -> Samples:
        ready = min(frames, self.frames)
        last_speech = self._quiet.rfind(0, 0, ready)
        self._quiet_run = self._quiet_run + ready if last_speech < 0 else ready - 1 - last_speech
        played = self._take(ready)
        if ready:
            if self._discontinuity:
                played = played.copy()
                first = played[:FRAME_SAMPLES]
                first[:] = first * _CROSSFADE + self._extend(FRAME_SAMPLES) * (1 - _CROSSFADE)
            self._last_played, self._synthesized, self._discontinuity = played, 0, False
        if ready == frames:
            return played
        self._starved += frames - ready
        if self._quiet_run < _PAUSE_FRAMES:
            self.speech_frames_missed += frames - ready
        added = self._add(frames - ready)
        if self.idle:
            self._quiet_run = _PAUSE_FRAMES
        return np.concatenate((played, added))

    def _add(self, frames: int) -> Samples:
        self.frames_added += frames
        self._discontinuity = True
        return self._extend(frames * FRAME_SAMPLES)

    def _extend(self, count: int) -> Samples:
        """Extend the last sound played, fading it out. It loops back and forth, so it has no clicks."""
        if self._synthesized >= _FADE_SAMPLES:
            return np.zeros(count, np.float32)
        steps = np.arange(self._synthesized, self._synthesized + count)
        self._synthesized += count
        loop = np.concatenate((self._last_played[::-1], self._last_played))
        return loop[steps % len(loop)] * np.maximum(0, 1 - steps / _FADE_SAMPLES).astype(np.float32)
