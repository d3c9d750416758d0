"""RTP datagrams to 12 kHz audio for a bank of talkers: in order, decoded, concealed, and with their keys."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import av
import numpy as np

from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.codec.comfort import COLOUR_BITS, LOWEST_DBOV, ComfortNoise
from vadmux.codec.conceal import Concealer
from vadmux.codec.polyphase import BankResampler
from vadmux.jit import bank_kernel
from vadmux.rtp import intake, streams
from vadmux.rtp.counters import RtpCounters
from vadmux.rtp.events import KeyPlayer
from vadmux.rtp.formats import CLOCK_RATE, CODECS, FRAME_STEPS, decoded
from vadmux.rtp.jitter import ABSENT, MISSING, JitterBuffers, Played
from vadmux.rtp.ring import WIDEBAND
from vadmux.rtp.senders import NO_NOISE
from vadmux.units import (
    FRAME_RATE,
    FRAME_SAMPLES,
    SAMPLE_RATE,
    Array,
    Bytes,
    Flags,
    Ints,
    Peer,
    Samples,
    Verdict,
)

log = logging.getLogger(__name__)

# The detector comes later, so pauses are found here by level alone: near a floor that rises by 3 dB a second.
_SURELY_QUIET, _HIGHEST_FLOOR, _FLOOR_RISE = 0.002, 0.01, 10 ** (3 / 20 / FRAME_RATE)
_PAUSE_FRAMES = 50  # a shorter quiet stretch may be inside a word
# RFC 3389's spectrum is not read. This is about the colour of noise in the telephone band.
_NOISE_COLOUR = 2
_DETECT, _BACKGROUND = Verdict.DETECT.value, Verdict.BACKGROUND.value


class Datagram(NamedTuple):
    talker: int
    data: bytes
    source: Peer
    arrived_s: float


@bank_kernel
def _classify(kinds: Bytes, last_kinds: Bytes, modes: Ints, verdicts: Bytes) -> None:
    """The resampler spreads a gap over the frame after it."""
    for frame in range(len(kinds)):
        for talker in range(len(last_kinds)):
            kind, last = kinds[frame, talker], last_kinds[talker]
            modes[frame, talker] = (
                SILENT if kind == ABSENT else LOST if kind == MISSING or last == MISSING else FULL_RATE
            )
            verdicts[frame, talker] = _BACKGROUND if kind == ABSENT else _DETECT
            last_kinds[talker] = kind


@bank_kernel
def _find_pauses(samples: Samples, floors: Samples, runs: Ints, quiet: Flags) -> None:
    for first in range(0, len(samples), FRAME_SAMPLES):
        for talker in range(len(floors)):
            level = 0.0
            for row in range(first, first + FRAME_SAMPLES, 2):
                level += abs(samples[row, talker]) * (2 / FRAME_SAMPLES)
            floors[talker] = min(max(floors[talker], _SURELY_QUIET / 3) * _FLOOR_RISE, level, _HIGHEST_FLOOR)
            is_quiet = level <= max(3 * floors[talker], _SURELY_QUIET)
            runs[talker] = min(runs[talker] + 1, _PAUSE_FRAMES) if is_quiet else 0
            quiet[talker] = runs[talker] == _PAUSE_FRAMES


class RtpReceiver:
    def __init__(self, talkers: int, event_type: int) -> None:
        self.buffers = JitterBuffers(talkers, event_type)
        self.key_presses = self._new_senders = 0
        self._sources: list[list[Peer]] = [[None, None] for _ in range(talkers)]
        self._narrow = BankResampler(talkers, CLOCK_RATE, SAMPLE_RATE)
        self._wide = BankResampler(talkers, CODECS["g722"].rate, SAMPLE_RATE)
        self._decoders: dict[int, av.AudioCodecContext] = defaultdict(lambda: CODECS["g722"].open("r"))
        self._concealer, self._comfort = Concealer(talkers), ComfortNoise(talkers)
        self._keys: dict[int, KeyPlayer] = defaultdict(KeyPlayer)
        self._last_kinds = np.full(talkers, ABSENT, np.uint8)
        self._pauses = np.zeros(talkers, np.float32), np.zeros(talkers, np.int32), np.zeros(talkers, np.bool_)
        self._no_noise = self.buffers.noise.tobytes()
        self._warned = False

    @property
    def source_changes(self) -> int:
        """It rises whenever any talker's `source` may have changed."""
        return self._new_senders + int(self.buffers.counts[streams.SENDER_CHANGES])

    def counters(self) -> RtpCounters:
        live = self.buffers.streams()[self.buffers.live()]
        waiting = live[:, streams.NEWEST_END] - live[:, streams.CURSOR] + live[:, streams.HOLD]
        names = ("received", "lost", "late", "duplicates", "ignored", "sender_changes")
        return RtpCounters(
            **dict(zip(names, self.buffers.counts.tolist(), strict=True)),
            keys_received=self.key_presses,
            streams=len(live),
            jitter_s=int(live[:, streams.JITTER].max(initial=0)) / 16 / CLOCK_RATE,
            buffer_s=int(waiting.max(initial=0)) / CLOCK_RATE,
        )

    def source(self, talker: int) -> Peer:
        """Where the audio in use comes from, or None."""
        return self._sources[talker][self.buffers.in_use[talker]]

    def receive(self, datagrams: Sequence[Datagram]) -> None:
        if not datagrams:
            return
        data = bytearray().join([datagram.data for datagram in datagrams])
        rows = np.array(
            [
                (talker, len(raw), hash(source), int(at * CLOCK_RATE), 0, 0, 0, 0)
                for talker, raw, source, at in datagrams
            ],
            np.int64,
        )
        self.buffers.receive(np.frombuffer(data, np.uint8), rows)
        for index in rows[:, intake.OUTCOME].nonzero()[0].tolist():
            self._follow_up(datagrams[index], rows[index].tolist(), data)

    def pull(self, frames: int) -> tuple[Samples, Bytes]:
        """The next [sample, talker], and a Verdict for each [frame, talker]."""
        clock, played = self.buffers.clock, self.buffers.play(frames, self._pauses[-1])
        samples = self._narrow.process(played.samples)
        if self._decoders or WIDEBAND in played.kinds.tobytes():
            samples += self._wide.process(self._decode_wideband(played))
        modes, verdicts = np.empty(played.kinds.shape, np.int32), np.empty_like(played.kinds)
        _classify(played.kinds, self._last_kinds, modes, verdicts)
        self._concealer.process(samples, modes)
        _find_pauses(samples, *self._pauses)
        if self.buffers.noise.tobytes() != self._no_noise:
            self._comfort.add(samples, np.tile(_described(self.buffers.noise), (frames, 1)), modes)
        for talker, keys in list(self._keys.items()):
            if keys.play(clock, samples[:, talker]):
                verdicts[:, talker] = Verdict.SPEECH
            elif keys.idle(clock):
                del self._keys[talker]
        return samples, verdicts

    def _follow_up(self, datagram: Datagram, row: list[int], data: bytearray) -> None:
        talker = datagram.talker
        if row[intake.OUTCOME] == intake.NEW_SENDER:
            self._sources[talker][row[intake.STREAM]] = datagram.source
            self._new_senders += 1
        elif row[intake.OUTCOME] == intake.EVENT:
            payload, timestamp = (
                bytes(data[row[intake.START] : row[intake.END]]),
                int.from_bytes(datagram.data[4:8]),
            )
            spread = min(2 * int(self.buffers.stream(talker)[streams.JITTER]) // 16, 60 * streams.MS)
            self.key_presses += self._keys[talker].take(timestamp, payload, self.buffers.clock, spread)
        elif not self._warned:
            self._warned = True
            advice = "send mono G.711 at 8 kHz (ffmpeg: -ac 1 -ar 8000 -c:a pcm_mulaw) or G.722"
            log.warning("ignoring RTP payload type %d; %s", datagram.data[1] & 0x7F, advice)

    def _decode_wideband(self, played: Played) -> Samples:
        """G.722 has state, so each talker has a decoder of its own, which gets the bytes in order."""
        frames, talkers = played.kinds.shape
        samples = np.zeros((frames, 2 * FRAME_STEPS, talkers), np.float32)
        present = played.kinds == WIDEBAND
        for talker in present.any(axis=0).nonzero()[0].tolist():
            payload = played.payloads[talker].reshape(frames, -1)[present[:, talker]].tobytes()
            samples[present[:, talker], :, talker] = decoded(self._decoders[talker], payload).reshape(
                -1, 2 * FRAME_STEPS
            )
        return samples.reshape(-1, talkers)


def _described(below_full_scale: Array) -> Ints:
    levels = np.where(below_full_scale == NO_NOISE, 0, np.maximum(-LOWEST_DBOV - below_full_scale, 0))
    return (levels << COLOUR_BITS | _NOISE_COLOUR).astype(np.int32)
