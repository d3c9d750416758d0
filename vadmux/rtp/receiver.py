"""RTP datagrams to 12 kHz audio for a bank of channels: reordered, decoded, concealed, and with DTMF."""

import functools
import itertools
import logging
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import av
import numpy as np

from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.codec.comfort import COLOUR_BITS, LOWEST_DBOV, ComfortNoise
from vadmux.codec.conceal import Concealer
from vadmux.codec.concentrator import Concentrator
from vadmux.codec.polyphase import BankResampler
from vadmux.errors import setting
from vadmux.jit import bank_kernel, kernel_input
from vadmux.rtp import jitter
from vadmux.rtp.counters import RtpCounters
from vadmux.rtp.datagrams import DATAGRAM, RtpDisposition
from vadmux.rtp.dtmf import DtmfPlayer, LatestAudio
from vadmux.rtp.formats import CLOCK_RATE, CODECS, FRAME_STEPS, HEADER_BYTES, MS, decoded, g711_levels
from vadmux.rtp.jitter import ABSENT, MISSING, NO_NOISE
from vadmux.rtp.opus import OpusPlayer
from vadmux.rtp.payload_types import EVENTS, NOISE, STATIC_TYPES, Encoding
from vadmux.rtp.sender import FOLLOWED_EVERY_FRAMES
from vadmux.rtp.streams import A_LAW, EMPTY, MU_LAW, NOISE_LEVEL, OPUS, WIDEBAND
from vadmux.units import (
    FRAME_RATE,
    FRAME_SAMPLES,
    SAMPLE_RATE,
    Array,
    Bytes,
    Flags,
    Ints,
    Samples,
    Verdict,
)

log = logging.getLogger(__name__)

# The detector comes later, so pauses are found here by level alone: near a floor that rises by 3 dB a second.
_SURELY_QUIET, _HIGHEST_FLOOR, _FLOOR_RISE = 0.002, 0.01, 10 ** (3 / 20 / FRAME_RATE)
_PAUSE_FRAMES = 50  # a shorter quiet stretch may be inside a word
# RFC 3389's spectrum is not read. This is about the colour of noise in the telephone band.
_NOISE_COLOUR = 2
_KINDS = {
    "pcmu": MU_LAW,
    "pcma": A_LAW,
    "g722": WIDEBAND,
    "opus": OPUS,
    NOISE: NOISE_LEVEL,
    EVENTS: jitter.EVENT,
}
_DETECT, _BACKGROUND = Verdict.DETECT.value, Verdict.BACKGROUND.value


class Reception(NamedTuple):
    """What an RTCP report says of a stream. Sequence numbers are extended; jitter is by its own clock."""

    ssrc: int
    highest_sequence: int
    expected: int
    received: int
    jitter: int


@bank_kernel
def _classify(kinds: Bytes, last_kinds: Bytes, modes: Ints, verdicts: Bytes) -> None:
    """Give each frame a mode and a verdict. The frame after a gap is lost too: the resampler spreads gaps."""
    for frame in range(len(kinds)):
        for channel in range(len(last_kinds)):
            kind, last = kinds[frame, channel], last_kinds[channel]
            modes[frame, channel] = (
                SILENT if kind == ABSENT else LOST if kind == MISSING or last == MISSING else FULL_RATE
            )
            verdicts[frame, channel] = _BACKGROUND if kind == ABSENT else _DETECT
            last_kinds[channel] = kind


@bank_kernel
def _find_pauses(samples: Samples, floors: Samples, runs: Ints, quiet: Flags) -> None:
    for first in range(0, len(samples), FRAME_SAMPLES):
        for channel in range(len(floors)):
            level = 0.0
            for row in range(first, first + FRAME_SAMPLES, 2):
                level += abs(samples[row, channel]) * (2 / FRAME_SAMPLES)
            floors[channel] = min(
                max(floors[channel], _SURELY_QUIET / 3) * _FLOOR_RISE, level, _HIGHEST_FLOOR
            )
            is_quiet = level <= max(3 * floors[channel], _SURELY_QUIET)
            runs[channel] = min(runs[channel] + 1, _PAUSE_FRAMES) if is_quiet else 0
            quiet[channel] = runs[channel] == _PAUSE_FRAMES


@bank_kernel
def _find_live(channels: Array, since: int, verdicts: Bytes, live: Flags) -> None:
    for index, channel in enumerate(channels):
        stream = channel.streams[channel.in_use]
        live[index] = (stream.exists and stream.last_heard > since) or verdicts[0, index] != _BACKGROUND


class _FrameWatch:
    """Follows what each lane plays: which frames are lost or absent, and whether it is `quiet` in a pause."""

    def __init__(self, lanes: int) -> None:
        self._last_kinds = np.full(lanes, ABSENT, np.uint8)
        self._floors, self._runs = np.zeros(lanes, np.float32), np.zeros(lanes, np.int32)
        self.quiet = np.zeros(lanes, np.bool_)

    def classify(self, kinds: Bytes) -> tuple[Ints, Bytes]:
        """The mode and the verdict of each [frame, lane]."""
        modes, verdicts = np.empty(kinds.shape, np.int32), np.empty_like(kinds)
        _classify(kinds, self._last_kinds, modes, verdicts)
        return modes, verdicts

    def find_pauses(self, samples: Samples) -> None:
        _find_pauses(samples, self._floors, self._runs, self.quiet)

    def reset(self, channel: int) -> None:
        self._last_kinds[channel] = ABSENT
        self._floors[channel] = self._runs[channel] = self.quiet[channel] = 0

    def rearrange(self, order: Array) -> None:
        self._last_kinds, self._floors = self._last_kinds[order], self._floors[order]
        self._runs, self.quiet = self._runs[order], self.quiet[order]


class RtpReceiver:
    """The jitter buffers and decoders of a bank of channels. Each tick, `receive` and then `pull`."""

    def __init__(self, channels: int, event_type: int) -> None:
        self._channels = np.zeros(channels, jitter.CHANNEL)
        self._tallies = np.zeros((channels, 2), jitter.COUNTS)
        self._counts = self._tallies[:, 0]
        self._streams, self._in_use = self._channels["streams"], self._channels["in_use"]
        self._noise, self._rows = self._channels["noise"], np.arange(channels)
        self._noise[:] = NO_NOISE
        self._payload_types: dict[int, Mapping[int, Encoding]] = {}
        for channel in range(channels):
            self.accept(channel, {**STATIC_TYPES, event_type: Encoding(EVENTS)})
        self._opus_players: dict[int, OpusPlayer] = defaultdict(OpusPlayer)
        self._clock = self._digits_received = self._resets = self._frames_unfollowed = 0
        self._narrow = BankResampler(channels, CLOCK_RATE, SAMPLE_RATE)
        self._wide = BankResampler(channels, CODECS["g722"].rate, SAMPLE_RATE)
        self._decoders: dict[int, av.AudioCodecContext] = defaultdict(lambda: CODECS["g722"].open("r"))
        self._concealer, self._comfort = Concealer(channels), ComfortNoise(channels)
        self._dtmf_players: dict[int, DtmfPlayer] = defaultdict(DtmfPlayer)
        self._playing_dtmf: set[int] = set()
        self._latest, self._watch = LatestAudio(channels), _FrameWatch(channels)
        # The jitter buffers are by channel, since an idle one costs next to nothing. These are by lane.
        banks = self._narrow, self._wide, self._concealer, self._comfort, self._latest, self._watch
        self._concentrator = Concentrator(channels, banks)
        self._no_noise = self._noise.tobytes()
        self._all_background = np.full((1, channels), _BACKGROUND, np.uint8)
        self._warned = False

    def accept(self, channel: int, payload_types: Mapping[int, Encoding]) -> None:
        """Take these payload types and no others. They may be set at any time, and outlast a reset."""
        self._payload_types[channel], kinds = payload_types, self._channels["payload_kinds"][channel]
        kinds[:] = EMPTY
        kinds[list(payload_types)] = [_KINDS[each.name] for each in payload_types.values()]

    def receive(self, data: Bytes, datagrams: Array) -> Bytes:
        """Take DATAGRAM records, in order of arrival for each channel. Returns their RtpDispositions.

        Their bytes lie anywhere in `data`. Neither array is kept, so both may be used again.
        """
        outcomes, payloads = np.empty(len(datagrams), np.uint8), np.empty(len(datagrams), jitter.PAYLOAD)
        data, datagrams = kernel_input(data, np.uint8), kernel_input(datagrams, DATAGRAM)  # type: ignore[arg-type]
        if jitter.take(self._channels, self._tallies, self._clock, data, datagrams, outcomes, payloads):
            self._take_opus(data, datagrams, payloads)
            for index in np.flatnonzero(outcomes == RtpDisposition.EVENT):
                channel, packet = int(datagrams[index]["channel"]), data[datagrams[index]["offset"] :]
                payload = packet[payloads[index]["start"] : payloads[index]["end"]]
                self._take_event(channel, packet[:HEADER_BYTES], payload)
            if not self._warned:
                unknown = datagrams["offset"][outcomes == RtpDisposition.UNKNOWN_TYPE]
                if len(unknown):
                    self._warn_of_type(data[unknown[0] + 1] & 0x7F)
        return outcomes

    def play_digit(self, channel: int, code: int, duration_ms: int) -> None:
        """Play a DTMF digit that came by signalling, as if it had come as a telephone event."""
        player, latest = self._dtmf_players[channel], functools.partial(self._latest_of, channel)
        self._digits_received += player.take_signalled(code, duration_ms * MS, self._clock, latest)
        self._playing_dtmf.add(channel)

    def pull(self, frames: int) -> tuple[Samples, Bytes]:
        """The next [sample, channel], and a Verdict for each [frame, channel]."""
        channels, steps, clock = len(self._channels), frames * FRAME_STEPS, self._clock
        kinds, payloads = np.empty((frames, channels), np.uint8), np.empty((channels, steps), np.uint8)
        samples, lanes = np.zeros((steps, channels), np.float32), self._concentrator
        positions, levels = np.empty((frames, channels), np.int64), g711_levels()
        quiet = lanes.scatter(self._watch.quiet, True)
        jitter.play(self._channels, self._tallies, clock, quiet, levels, kinds, payloads, samples, positions)
        self._clock += steps
        has_noise = self._noise.tobytes() != self._no_noise
        if lanes.enabled:
            self._follow_sound(kinds, has_noise)
        samples = self._narrow.process(lanes.gather(samples))
        if self._decoders or WIDEBAND in kinds.tobytes():
            samples += self._wide.process(self._decode_wideband(kinds, payloads))
        for channel, player in self._opus_players.items():
            _decode_opus(player, kinds[:, channel], positions[:, channel], samples[:, lanes.lane_of[channel]])
        modes, verdicts = self._watch.classify(lanes.gather(kinds))
        self._concealer.process(samples, modes)
        self._watch.find_pauses(samples)
        if has_noise:
            self._comfort.add(samples, np.tile(_described(lanes.gather(self._noise)), (frames, 1)), modes)
        for channel in list(self._playing_dtmf):
            lane = lanes.lane_of[channel]
            own = samples[:, lane].copy()
            if self._dtmf_players[channel].play(clock, own):
                verdicts[:, lane] = Verdict.SPEECH
            elif self._dtmf_players[channel].idle(clock):
                self._playing_dtmf.remove(channel)
            samples[:, lane] = own
        self._latest.append(samples)
        return lanes.scatter(samples), lanes.scatter(verdicts, _BACKGROUND)

    def skip(self, frames: int) -> None:
        """Let time pass that the node had to give up."""
        jitter.skip(self._channels, frames * FRAME_STEPS)
        self._clock += frames * FRAME_STEPS

    def reset(self, channel: int) -> None:
        """Forget all of a call, so that none of it reaches the next."""
        # The packets that it was still waiting for count as lost.
        seen, span = (int(self._streams[name][channel, self._in_use[channel]]) for name in ("seen", "span"))
        self._counts["lost"][channel] += span - (seen & (1 << span) - 1).bit_count()
        self._streams[channel] = self._in_use[channel] = self._channels["frames_to_conceal"][channel] = 0
        self._noise[channel] = NO_NOISE
        self._concentrator.reset(channel)
        for kept in self._decoders, self._opus_players, self._dtmf_players:
            kept.pop(channel, None)
        self._playing_dtmf.discard(channel)
        self._resets += 1

    def live(self) -> Flags:
        """Whose stream was heard in the last five seconds."""
        return self.has_audio(self._all_background)

    def has_audio(self, verdicts: Bytes) -> Flags:
        """Who is `live`, or has sound with no stream, such as a signalled digit, by `pull`'s verdicts."""
        found = np.empty(len(self._channels), np.bool_)
        _find_live(self._channels, self._clock - jitter.LONGEST_PAUSE, verdicts, found)
        return found

    def source(self, channel: int) -> bytes | None:
        """Where the audio in use comes from, as its datagrams gave it."""
        stream = self._streams[channel, self._in_use[channel]]
        return stream["source"].tobytes() if stream["exists"] else None

    @property
    def source_changes(self) -> int:
        """It rises whenever any channel's `source` may have changed."""
        return self._resets + int((self._counts["begun"] + self._counts["sender_changes"]).sum())

    def packets_of(self, channel: int) -> tuple[int, int, int]:
        """The packets received (without duplicates), lost and late, in all the channel's calls."""
        counts = self._counts[channel]
        return int(counts["received"] - counts["duplicates"]), int(counts["lost"]), int(counts["late"])

    def reception(self, channel: int) -> Reception:
        stream = self._streams[channel, self._in_use[channel]]
        names = "ssrc", "first_sequence", "top_sequence", "received", "jitter_x16", "clock_rate"
        ssrc, first, top, received, jitter_x16, clock_rate = (int(stream[name]) for name in names)
        return Reception(ssrc, top, top - first + 1, received, jitter_x16 * clock_rate // CLOCK_RATE // 16)

    def jitter_and_buffer_s(self) -> tuple[Array, Array]:
        """Each channel's interarrival jitter, and the audio that waits in its buffer."""
        waiting = self._of_each("newest_end") - self._of_each("cursor") + self._of_each("hold")
        return self._of_each("jitter_x16") / 16 / CLOCK_RATE, np.maximum(waiting, 0) / CLOCK_RATE

    def counters(self) -> RtpCounters:
        live, (jitter_s, buffer_s) = self.live(), self.jitter_and_buffer_s()
        return RtpCounters(
            **{name: int(self._counts[name].sum()) for name in jitter.REPORTED},
            streams=int(live.sum()),
            keys_received=self._digits_received,
            jitter_s=float(jitter_s[live].max(initial=0)),
            buffer_s=float(buffer_s[live].max(initial=0)),
        )

    def _take_opus(self, data: Bytes, datagrams: Array, payloads: Array) -> None:
        """Hand each channel's player the Opus packets that the jitter buffer has found a position for."""
        rows = payloads["steps"].nonzero()[0]
        channels, offsets = datagrams["channel"][rows].tolist(), datagrams["offset"][rows].tolist()
        for channel, offset, found in zip(channels, offsets, payloads[rows].tolist(), strict=True):
            start, end, position, steps = found
            self._opus_players[channel].add(position, steps, data[offset + start : offset + end].tobytes())

    def _warn_of_type(self, payload_type: int) -> None:
        self._warned = True
        advice = (
            "send mono G.711 at 8 kHz (ffmpeg: -ac 1 -ar 8000 -c:a pcm_mulaw) or G.722, "
            f"or with {setting('rtp_codec')} opus, Opus as type {CODECS['opus'].payload_type}"
        )
        log.warning("ignoring RTP payload type %d; %s", payload_type, advice)

    def _take_event(self, channel: int, header: Bytes, payload: Bytes) -> None:
        spread = min(2 * int(self._streams["jitter_x16"][channel, self._in_use[channel]]) // 16, 60 * MS)
        player, latest = self._dtmf_players[channel], functools.partial(self._latest_of, channel)
        clock_rate = self._payload_types[channel][int(header[1]) & 0x7F].clock_rate
        self._digits_received += player.take(
            header.tobytes(), payload.tobytes(), self._clock, spread, latest, clock_rate
        )
        self._playing_dtmf.add(channel)

    def _follow_sound(self, kinds: Bytes, has_noise: bool) -> None:
        """Tell the concentrator who needs a lane. While every channel has one, that is not urgent."""
        lanes = self._concentrator
        self._frames_unfollowed += len(kinds)
        if lanes.width < len(self._channels):
            lanes.follow(self._frames_unfollowed, self._sounding(kinds, has_noise))
        elif self._frames_unfollowed >= FOLLOWED_EVERY_FRAMES:
            # A stream is still live if it came and went since the last look.
            lanes.follow(self._frames_unfollowed, self._sounding(kinds, has_noise), self.live()[None])
        else:
            return
        self._frames_unfollowed = 0

    def _sounding(self, kinds: Bytes, has_noise: bool) -> Flags:
        """Which [frame, channel]s need a lane: for audio, comfort noise, a DTMF tone or an Opus decoder."""
        sounding: Flags = kinds != ABSENT
        if has_noise:
            sounding[0] |= self._noise != NO_NOISE
        if self._playing_dtmf or self._opus_players:
            sounding[0, [*self._playing_dtmf, *self._opus_players]] = True
        return sounding

    def _latest_of(self, channel: int) -> Samples:
        if not self._concentrator.has_lane(channel):
            self._concentrator.reset(channel)  # which gives it a silent one
        return self._latest.of(self._concentrator.lane_of[channel])

    def _of_each(self, field: str) -> Array:
        """A field of each channel's stream in use."""
        return self._streams[field][self._rows, self._in_use]

    def _decode_wideband(self, kinds: Bytes, payloads: Bytes) -> Samples:
        """G.722 has state, so each channel has a decoder of its own, which gets the bytes in order."""
        frames, lanes = len(kinds), self._concentrator
        samples = np.zeros((frames, 2 * FRAME_STEPS, lanes.width), np.float32)
        present = kinds == WIDEBAND
        for channel in present.any(axis=0).nonzero()[0].tolist():
            payload = payloads[channel].reshape(frames, -1)[present[:, channel]].tobytes()
            audio = decoded(self._decoders[channel], payload).reshape(-1, 2 * FRAME_STEPS)
            samples[present[:, channel], :, lanes.lane_of[channel]] = audio
        return samples.reshape(-1, lanes.width)


def _decode_opus(player: OpusPlayer, kinds: Bytes, positions: Array, samples: Samples) -> None:
    """Add one channel's Opus to its samples. A lost frame that libopus conceals is no longer MISSING."""
    first = 0
    for kind, run in itertools.groupby(kinds.tolist()):
        frames, audio = len(list(run)), None
        if kind == OPUS:
            audio = player.play(int(positions[first]), frames)
        elif kind in (MISSING, ABSENT):
            audio = player.conceal(frames)
        else:
            player.interrupt()
        if audio is not None:
            samples[first * FRAME_SAMPLES : (first + frames) * FRAME_SAMPLES] += audio
            if kind == MISSING:
                kinds[first : first + frames] = OPUS
        first += frames


def _described(below_full_scale: Array) -> Ints:
    levels = np.where(below_full_scale == NO_NOISE, 0, np.maximum(-LOWEST_DBOV - below_full_scale, 0))
    return (levels << COLOUR_BITS | _NOISE_COLOUR).astype(np.int32)
