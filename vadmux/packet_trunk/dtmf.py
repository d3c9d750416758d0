"""DTMF digits as events, so that no codec can spoil them and no load can freeze them out.

The sender takes a digit's tone out of the audio, and states the digit in every period while it sounds and for
several after, as RFC 4733 does. The receiver makes the tone afresh, once, however many of those arrive.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from vadmux.codec.dtmf import NO_DIGIT, dtmf_tones
from vadmux.packet_trunk.message import DtmfEvent
from vadmux.trunk.dtmf import HEARD_WITHIN
from vadmux.units import TICK_SAMPLES, Flags, Ints, Samples

# The times here are in ticks of 10 ms.
# A digit's tone is still coming out of the look-ahead for this long after it was heard to end.
_TAIL = 2
_SHORTEST, _GAP, _LONGEST_STATED = 6, 5, 255
# A digit is stated in so many periods after its end.
_REPEATS = 5
# A tone stops if nothing has been heard of it for this long, and its number is forgotten after this long.
_TIMEOUT, _MEMORY = 30, 1000
# Of one talker's digits, waiting to be sent or played. Beyond that, digits are lost.
_MOST_WAITING = 128
_DBM0 = -10


@dataclass
class _Digit:
    digit: int
    number: int
    ticks: int = 0
    ended: bool = False
    # At the sender, how often it has been stated in all and since its end. At the receiver, when it last was.
    stated: int = 0
    repeats: int = 0
    heard_at: int = 0
    played: int = 0


class DtmfSender:
    """Turns the digits that were detected into events. It is told of them `lookahead_ticks` early."""

    def __init__(self, talkers: int, lookahead_ticks: int) -> None:
        self.digits_sent = 0
        self._exposed = max(HEARD_WITHIN - lookahead_ticks, 0)
        self._sounding: dict[int, _Digit] = {}
        self._tails: dict[int, int] = {}
        self._unstated: dict[int, list[_Digit]] = {}
        self._numbers = [0] * talkers

    @property
    def busy(self) -> bool:
        return bool(self._unstated or self._tails)

    def take(self, digits: Ints, exempt: Flags, audio: Samples, speech: Flags) -> None:
        """Follow a period's digits, as [tick, talker]. Their tones are muted in `audio` and `speech`.

        The `exempt` talkers carry voice-band data, whose tones are left as they are.
        """
        digits = np.where(exempt, NO_DIGIT, digits)
        frames = len(speech) // len(digits)
        for talker in {*np.flatnonzero(digits.max(axis=0) != NO_DIGIT).tolist(), *self._tails}:
            for tick, digit in enumerate(digits[:, talker].tolist()):
                began = self._follow(talker, digit)
                self._tails[talker] = _TAIL + 1 if digit != NO_DIGIT else self._tails.get(talker, 0) - 1
                if self._tails[talker] > 0:
                    first = max(tick - self._exposed * began, 0)
                    audio[first * TICK_SAMPLES : (tick + 1) * TICK_SAMPLES, talker] = 0
                    speech[first * frames : (tick + 1) * frames, talker] = False
            if self._tails[talker] <= 0:
                del self._tails[talker]

    def events(self, most: int) -> list[DtmfEvent]:
        """Up to `most` events for this period. A talker's go in order, and those stated least go first."""
        waiting = [(each.stated, talker, each) for talker, own in self._unstated.items() for each in own]
        chosen = sorted(sorted(range(len(waiting)), key=lambda index: waiting[index][0])[:most])
        events = []
        for _, talker, each in (waiting[index] for index in chosen):
            events.append(
                DtmfEvent(talker, each.digit, each.ended, each.number, min(each.ticks, _LONGEST_STATED))
            )
            each.stated, each.repeats = each.stated + 1, each.repeats + each.ended
            if each.repeats == _REPEATS:
                self._unstated[talker].remove(each)
        self._unstated = {talker: own for talker, own in self._unstated.items() if own}
        return events

    def reset(self, talker: int) -> None:
        for held in self._sounding, self._tails, self._unstated:
            held.pop(talker, None)

    def _follow(self, talker: int, digit: int) -> bool:
        """Returns whether a digit begins."""
        if sounding := self._sounding.get(talker):
            if sounding.digit == digit:
                sounding.ticks += 1
                return False
            self._sounding.pop(talker).ended = True
        if digit == NO_DIGIT:
            return False
        self._numbers[talker] = (self._numbers[talker] + 1) % 256
        self._sounding[talker] = begun = _Digit(digit, self._numbers[talker], ticks=1)
        if len(unstated := self._unstated.setdefault(talker, [])) < _MOST_WAITING:
            unstated.append(begun)
            self.digits_sent += 1
        return True


@dataclass
class _Keypad:
    known: dict[int, _Digit] = field(default_factory=dict)
    waiting: deque[_Digit] = field(default_factory=deque)
    gap_left: int = 0


class DtmfReceiver:
    """Plays the far end's events as tones, each long enough and far enough apart to be heard again."""

    def __init__(self) -> None:
        self.digits_received = 0
        self._keypads: dict[int, _Keypad] = {}
        self._now = 0

    def take(self, event: DtmfEvent) -> None:
        keypad = self._keypads.setdefault(event.talker, _Keypad())
        if not (digit := keypad.known.get(event.number)):
            keypad.known[event.number] = digit = _Digit(event.digit, event.number)
            if len(keypad.waiting) < _MOST_WAITING:
                keypad.waiting.append(digit)
                self.digits_received += 1
        digit.ticks, digit.ended, digit.heard_at = event.ticks, digit.ended or event.ended, self._now

    def play(self, audio: Samples) -> None:
        """Put the tones into a period of [sample, talker], in place of what is there."""
        ticks = len(audio) // TICK_SAMPLES
        for talker, keypad in list(self._keypads.items()):
            for tick in range(ticks if keypad.waiting or keypad.gap_left else 0):
                audio[tick * TICK_SAMPLES : (tick + 1) * TICK_SAMPLES, talker] = self._next_tick(keypad)
                if not (keypad.waiting or keypad.gap_left):
                    break
            keypad.known = {
                key: each for key, each in keypad.known.items() if self._now - each.heard_at < _MEMORY
            }
            if not (keypad.known or keypad.waiting):
                del self._keypads[talker]
        self._now += ticks

    def reset(self, talker: int) -> None:
        """Numbers are remembered, so that a repeat of the last call's digit is not played to the next."""
        if keypad := self._keypads.get(talker):
            keypad.waiting.clear()

    def forget_numbers(self) -> None:
        """The far end may have restarted, and then numbers its digits afresh."""
        for keypad in self._keypads.values():
            keypad.known.clear()

    def _next_tick(self, keypad: _Keypad) -> Samples | float:
        if keypad.gap_left:
            keypad.gap_left -= 1
            return 0.0
        digit = keypad.waiting[0]
        tone = dtmf_tones(digit.digit, _DBM0, digit.played * TICK_SAMPLES, TICK_SAMPLES)
        digit.played += 1
        is_over = digit.ended or len(keypad.waiting) > 1 or self._now - digit.heard_at > _TIMEOUT
        if is_over and digit.played >= max(digit.ticks, _SHORTEST):
            keypad.waiting.popleft()
            keypad.gap_left = _GAP
        return tone
