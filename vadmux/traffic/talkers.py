"""All of a trunk's synthetic talkers at once. Python runs only when one of them starts or stops."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from vadmux.errors import VadmuxError, require_range
from vadmux.jit import bank_kernel, inline
from vadmux.lanes import WIDTH, prefetch
from vadmux.traffic.conversations import conversations_of
from vadmux.traffic.patterns import (
    Loop,
    Stretch,
    geometric_pattern,
    measured_pattern,
    patterned_talk,
    whole_calls,
)
from vadmux.traffic.recording import Recording, fade_in
from vadmux.traffic.room_noise import RoomNoise
from vadmux.traffic.settings import TalkerSettings
from vadmux.units import FRAME_SAMPLES, Array, Flags, Samples

_RISE = fade_in(FRAME_SAMPLES)
# A talker's stretch, then how much of the block it has spoken. Each loop takes three fields.
_TALKING, _FRAMES_LEFT, _LOOP, _FADING, _DONE = 0, 1, 2, 5, 8
_START, _END, _POSITION = range(3)
_NO_LOOP = (0, 0, 0)
# So many frames are spoken by every talker before the next, so that their rows stay in the cache.
_TILE_FRAMES = 5
_TALKERS_AHEAD = 3


@inline
def _next_sample(audio: Samples, loop: Array) -> float:
    sample = audio[loop[_POSITION]]
    loop[_POSITION] = loop[_POSITION] + 1 if loop[_POSITION] + 1 < loop[_END] else loop[_START]
    return sample


@bank_kernel
def _speak(state: Array, audio: Samples, talkers: Array, samples: Samples, speech: Flags) -> int:
    """Each of `talkers` goes on until its stretch ends. Those with more to say are moved to the front."""
    for tile_end in range(_TILE_FRAMES, len(speech) + _TILE_FRAMES, _TILE_FRAMES):
        for index, talker in enumerate(talkers):
            # Each talker reads from a position of its own, which the CPU cannot foresee.
            coming = state[talkers[min(index + _TALKERS_AHEAD, len(talkers) - 1)], _LOOP + _POSITION]
            for step in range(0, (_TILE_FRAMES + 1) * FRAME_SAMPLES, WIDTH):
                prefetch(audio, coming + step)
            own = state[talker]
            while own[_FRAMES_LEFT] and own[_DONE] < min(tile_end, len(speech)):
                first, position = own[_DONE] * FRAME_SAMPLES, own[_LOOP + _POSITION]
                if position + FRAME_SAMPLES < own[_LOOP + _END]:
                    source = audio[position:]
                    for step in range(FRAME_SAMPLES):
                        samples[first + step, talker] = source[step]
                    own[_LOOP + _POSITION] += FRAME_SAMPLES
                else:
                    for step in range(FRAME_SAMPLES):
                        samples[first + step, talker] = _next_sample(audio, own[_LOOP:])
                for step in range(FRAME_SAMPLES if own[_FADING + _END] else 0):
                    fading = _next_sample(audio, own[_FADING:]) * _RISE[FRAME_SAMPLES - 1 - step]
                    samples[first + step, talker] = samples[first + step, talker] * _RISE[step] + fading
                speech[own[_DONE], talker], own[_FADING + _END] = own[_TALKING] > 0, 0
                own[_FRAMES_LEFT] -= 1
                own[_DONE] += 1
    unfinished = 0
    for talker in talkers:
        if state[talker, _DONE] < len(speech):
            talkers[unfinished] = talker
            unfinished += 1
    return unfinished


class SyntheticTalkers:
    """Seeded talkers for all of a trunk's channels, whose speech is cut from recordings.

    Each `stream` gives an independent set; a run's own is stream 0. `far` gives the other end's talkers.
    `activity` is the long-run share of the time that a talker truly talks.
    """

    def __init__(
        self,
        settings: TalkerSettings,
        recordings: Sequence[Recording],
        talkers: int,
        stream: int = 0,
        far: bool = False,
    ) -> None:
        recordings, timing, cuts, in_pairs = conversations_of(settings, recordings)
        self.activity = timing.activity if timing else settings.activity
        self.follows_model = not (timing or settings.whole_calls)
        if settings.whole_calls:
            self.activity = float(np.concatenate([recording.speech for recording in recordings]).mean())
        sounds = [
            sound
            for each in recordings
            for sound in ([each.samples] if settings.whole_calls else [each.background, each.talk])
        ]
        self._audio = np.concatenate(sounds, dtype=np.float32)
        edges = itertools.accumulate(map(len, sounds), initial=0)
        loops = [Loop(start, end, start) for start, end in itertools.pairwise(edges)]
        self._recording_at = {
            loop.start: index * len(recordings) // len(loops) for index, loop in enumerate(loops)
        }
        voices = list(zip(loops[::2], loops[1::2], strict=False))
        order = np.random.default_rng([settings.seed, 0, 2, stream]).permutation(len(recordings))
        if far:
            order = order[::-1]
        self._talkers: list[Iterator[Stretch]] = []
        noise_starts, answers = [], far and in_pairs
        for index in range(talkers):
            # Each talker has generators of its own, so adding talkers leaves the others as they were.
            generators = np.random.default_rng([settings.seed, index + 1, stream]).spawn(4)
            voice, turns = generators[2:] if far else generators[:2]
            noise_starts.append(voice.spawn(1)[0].random())
            if settings.whole_calls:
                # The same draws at both ends keep the two sides of a conversation in step.
                self._talkers.append(
                    whole_calls(recordings, loops, cuts, generators[0] if answers else voice, answers)
                )
                continue
            pattern = (
                measured_pattern(generators[1] if answers else turns, timing, answers)
                if timing
                else geometric_pattern(turns, lambda: self.activity, settings.talkspurt_s)
            )
            self._talkers.append(patterned_talk(order[index % len(order)], voices, voice, pattern))
        noise = settings.added_noise()
        self._noise = noise and RoomNoise(noise, recordings, noise_starts)
        self._state = np.zeros((talkers, _DONE + 1), np.int64)
        for talker in range(talkers):
            self._next_stretch(talker)
        self.speak(0)

    def set_activity(self, activity: float) -> None:
        """The pauses under way are stretched or shrunk to suit, since one at 1% can last for minutes."""
        if not self.follows_model:
            raise VadmuxError("the activity of measured timing or of whole calls cannot be changed")
        require_range("activity", activity, 0.01, 0.99)
        # A pause's mean length is in proportion to the odds against talking.
        stretch = (1 / activity - 1) / (1 / self.activity - 1)
        pausing = self._state[:, _TALKING] == 0
        self._state[pausing, _FRAMES_LEFT] = np.ceil(stretch * self._state[pausing, _FRAMES_LEFT])
        self.activity = activity

    def speak(self, frames: int) -> tuple[Samples, Flags]:
        """The next samples as [sample, talker], and the true pattern as [frame, talker]."""
        samples = np.empty((frames * FRAME_SAMPLES, len(self._talkers)), np.float32)
        speech, talkers = np.empty((frames, len(self._talkers)), np.bool_), np.arange(len(self._talkers))
        self._state[:, _DONE] = 0
        while unfinished := _speak(self._state, self._audio, talkers, samples, speech):
            talkers = talkers[:unfinished]
            for talker in talkers.tolist():
                self._next_stretch(talker)
        if self._noise:
            self._noise.add_to(samples)
        return samples, speech

    def _next_stretch(self, talker: int) -> None:
        talking, frames, loop, fading = next(self._talkers[talker])
        self._state[talker, :_DONE] = talking, frames, *loop, *(fading or _NO_LOOP)
        if self._noise:
            self._noise.follow(talker, self._recording_at[loop.start], int(self._state[talker, _DONE]))


def warm_up_talkers() -> None:
    """Compile the talkers' kernel, with no recordings to hand."""
    state, audio = np.zeros((0, _DONE + 1), np.int64), np.zeros(0, np.float32)
    _speak(state, audio, np.arange(0), np.zeros((0, 0), np.float32), np.zeros((0, 0), np.bool_))
