"""Faxes, caller ID, text telephones and DTMF digits across a simulated trunk or call that is busy."""

from collections.abc import Sequence
from pathlib import Path
from random import Random
from typing import NamedTuple, Protocol

import numpy as np

from testbed import fax
from vadmux.call.terminal import CallTerminal
from vadmux.codec.dtmf import DIGITS, DtmfDetector, dtmf_tones
from vadmux.lab.harness.data import DataChecker
from vadmux.lab.harness.line import DelayedLine
from vadmux.lab.harness.network import NetworkedLine
from vadmux.lab.harness.pair import TerminalPair
from vadmux.lab.trunk.line import SimulatedTrunk
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.traffic import GatedTraffic
from vadmux.line import LineSettings
from vadmux.terminal import Speech
from vadmux.traffic.recording import Recording
from vadmux.trunk.gating import WARM_UP_S
from vadmux.trunk.plan import PERIOD_SAMPLES, TrunkPlan
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Verdict
from vadmux.voice import VoiceSettings

_LONGEST_FAX_S = 180
# A fax answers what it hears, so its steps add to the line's delay.
_FAX_STEP, _STEP = 2 * PERIOD_SAMPLES, 20 * PERIOD_SAMPLES


class Busy(Protocol):
    """A busy call or trunk, whose first channels carry the sound under test."""

    def carry(self, *sounds: Array, as_events: bool = False) -> list[Array]:
        """[sample, channel] for each end that speaks. Gives what the other end hears of it.

        NaN leaves a channel to its talker. With `as_events`, the rest bypasses the detector, as DTMF
        events from RTP do.
        """


class BusyTrunk:
    """A trunk whose first channels carry what the caller gives, and the others synthetic talkers."""

    def __init__(self, run: TrunkRun, recordings: Sequence[Recording], ends: int = 1) -> None:
        self._traffic = [GatedTraffic(run, recordings, run.talkers, stream) for stream in range(ends)]
        gated = [load.gated for load in self._traffic]
        plan = run.plan()
        assert isinstance(plan, TrunkPlan)
        self._trunk = SimulatedTrunk(plan, gated, run.line(), run.data_floor_kbps, 0, run.sharing())
        _across(self, np.zeros((WARM_UP_S * SAMPLE_RATE, 1)), ends)

    def carry(self, *sounds: Array, as_events: bool = False) -> list[Array]:
        speech, (count, channels) = [], sounds[0].shape
        for load, sound in zip(self._traffic, sounds, strict=True):
            (samples, _, talkers), given = load.offer(count // FRAME_SAMPLES)[0], ~np.isnan(sound)
            np.copyto(samples[:, :channels], sound, where=given)
            verdicts = np.full((count // FRAME_SAMPLES, talkers), Verdict.DETECT, np.uint8)
            verdicts[:, :channels][given[::FRAME_SAMPLES] & as_events] = Verdict.SPEECH
            speech.append(Speech(samples, verdicts, talkers))
        return [each.heard[:, :channels] for each in self._trunk.carry(*speech)]


class BusyCall:
    """One call, with a faint hiss, beside data that never stops in either direction."""

    def __init__(self, voice: VoiceSettings, seed: int = 0) -> None:
        self.ends = [CallTerminal(voice, dialler, seed, lockstep=True) for dialler in (True, False)]
        lines = [DelayedLine(NetworkedLine(LineSettings(), side)) for side in range(2)]
        self._pair = TerminalPair(self.ends, lines, [DataChecker(bytes) for _ in self.ends])
        self._random, self._heard = np.random.default_rng(seed), [np.zeros((PERIOD_SAMPLES, 1))] * 2
        _across(self, np.zeros((SAMPLE_RATE, 1)))

    def carry(self, *sounds: Array, as_events: bool = False) -> list[Array]:
        count, speech, heard = len(sounds[0]), [], []
        for side in range(len(self.ends)):
            sound = np.nan_to_num(sounds[side]) if side < len(sounds) else np.zeros((count, 1))
            samples = (sound + self._random.normal(0, 1e-3, sound.shape)).astype(np.float32)
            verdicts = np.uint8(Verdict.SPEECH) * (sound[::FRAME_SAMPLES] != 0) if as_events else None
            speech.append(Speech(samples, verdicts, 1))
        for side, crossing in enumerate(self._pair.step(count // FRAME_SAMPLES, speech)):
            played = [each.samples for each in crossing.played]
            now, self._heard[side] = np.split(np.concatenate((self._heard[side], *played)), [count])
            heard.append(now)
        return heard


def _across(line: Busy, sound: Array, ends: int = 1, as_events: bool = False) -> Array:
    parts = np.split(sound, range(_STEP, len(sound), _STEP))
    return np.concatenate([line.carry(*[part] * ends, as_events=as_events)[0] for part in parts])


def _after_a_silence(line: Busy, burst: Array, random: Random) -> Array:
    """What is heard of it. The silence is long enough for the last modem to be forgotten."""
    start = 5 * SAMPLE_RATE + random.randrange(PERIOD_SAMPLES)
    sound = np.zeros(((start + len(burst)) // _STEP * _STEP + 2 * _STEP, 1))
    sound[start : start + len(burst), 0] = burst
    return _across(line, sound)[:, 0]


class FaxCall(NamedTuple):
    """How the sending of one page went."""

    seconds: float
    both_said_ok: bool
    bit_rate: int
    rows_missing: int


def send_fax(line: Busy, scratch: Path, error_correction: bool, rows: int = 1100, seed: int = 0) -> FaxCall:
    """A page from one end's channel 0 to the other's. `scratch` is a folder for its files."""
    original, copy = scratch / "sent.tif", scratch / "received.tif"
    copy.unlink(missing_ok=True)
    page, done = fax.make_page(original, rows, seed), 0
    machines = fax.Fax(original, True, error_correction), fax.Fax(copy, False, error_correction)
    while not all(each.done for each in machines) and done < _LONGEST_FAX_S * SAMPLE_RATE:
        heard = line.carry(*(each.say(_FAX_STEP)[:, None] for each in machines))
        for machine, sound in zip(reversed(machines), heard, strict=True):
            machine.hear(sound[:, 0])
        done += _FAX_STEP
    (sent_ok, _), (received_ok, bit_rate) = (each.hang_up() for each in machines)
    return FaxCall(done / SAMPLE_RATE, sent_ok and received_ok, bit_rate, fax.rows_missing(page, copy))


def caller_ids_read(line: Busy, standard: str, count: int) -> int:
    random = Random(0)
    numbers = [str(random.randrange(10**9, 10**10)) for _ in range(count)]
    heard = [_after_a_silence(line, fax.caller_id(standard, number), random) for number in numbers]
    return sum(fax.numbers_read(standard, sound) == [n] for sound, n in zip(heard, numbers, strict=True))


def texts_read(line: Busy, text: str, count: int) -> list[str]:
    """What a text telephone shows, each time that `text` is typed."""
    random = Random(0)
    return [fax.text_read(_after_a_silence(line, fax.typed(text), random)) for _ in range(count)]


def _dialling(count: int, channels: int, together: bool, random: Random) -> tuple[list[list[int]], Array]:
    """Each channel's DTMF digits, and their sound as [sample, channel] with NaN between them."""
    digits, sounds = [], []
    for _ in range(channels):
        digits.append([random.randrange(len(DIGITS)) for _ in range(count)])
        timing, parts = Random(0 if together else random.random()), list[Array]()
        for digit in digits[-1]:
            # Runs of quick digits, as from a dialler, and pauses in which the talker is heard.
            pause = timing.choice([0, 0, timing.randrange(SAMPLE_RATE)])
            tone = dtmf_tones(digit, random.uniform(-20, -4), 0, timing.randint(720, 1200))
            parts += [np.full(pause, np.nan), np.zeros(timing.randint(300, 500)), tone, np.zeros(300)]
        sounds.append(np.concatenate(parts, dtype=np.float32))
    longest = (max(map(len, sounds)) // SAMPLE_RATE + 4) * SAMPLE_RATE
    padded = [np.pad(sound, (0, longest - len(sound)), constant_values=np.nan) for sound in sounds]
    return digits, np.stack(padded, axis=1)


def digits_across(
    line: Busy, count: int, channels: int, as_events: bool, together: bool = False
) -> tuple[list[list[int]], list[list[int]]]:
    """So many digits of 60 to 100 ms on each of the first channels: those dialled, and those heard.

    Digits that are dialled `together` start at the same moment on every channel.
    """
    dialled, sound = _dialling(count, channels, together, Random(0))
    detector, heard = DtmfDetector(channels), [list[int]() for _ in range(channels)]
    for period in np.split(_across(line, sound, as_events=as_events), len(sound) // PERIOD_SAMPLES):
        detector.process(period)
        for channel, digits in enumerate(heard):
            digits += [int(detector.digit[channel])] * (detector.digit_count[channel] - len(digits))
    return dialled, heard
