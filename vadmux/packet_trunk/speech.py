"""The speech of one end of a trunk: each period's audio to packets within a budget, and back."""

from collections.abc import Collection, Mapping

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, SILENT
from vadmux.codec.adpcm_packets import AdpcmCodec, AdpcmPacketDecoder, AdpcmPacketEncoder
from vadmux.codec.base import Codec as Codec, packet_bytes
from vadmux.codec.comfort import ComfortNoise
from vadmux.codec.concentrator import Concentrator
from vadmux.errors import VadmuxError
from vadmux.packet_trunk.bit_sharing import BitSharing, equal_shares
from vadmux.packet_trunk.codecs import find_codec as find_codec, make_codec
from vadmux.packet_trunk.playback import Playback
from vadmux.units import FRAME_MS, FRAME_SAMPLES, Flags, Ints, Samples
from vadmux.voice.player import NOT_YET_DESCRIBED

# An ADPCM bank that has only voice-band data (VBD) to carry stops this long after the last of it.
_ADPCM_FLUSH_MS = 120


class SpeechEncoder:
    """The encoders of all the talkers at one end, which share each period's bytes.

    `min_bytes`, `good_bytes` and `max_bytes` are the lengths of a talker's packet at the codec's three rates.
    `vbd_bytes` is that of voice-band data (VBD), which is always ADPCM at the full rate.
    """

    def __init__(
        self,
        codec: type[Codec],
        talkers: int,
        period_ms: int,
        longest_packet_bytes: int,
        concentrated: bool = False,
    ) -> None:
        self.min_bytes = packet_bytes(codec.min_kbps, period_ms)
        if self.min_bytes > longest_packet_bytes:
            raise VadmuxError(
                f"codec {codec.name} needs {self.min_bytes} bytes for a period of {period_ms} ms, "
                f"but a packet holds at most {longest_packet_bytes}"
            )
        self.good_bytes = min(packet_bytes(codec.good_kbps, period_ms), longest_packet_bytes)
        self.max_bytes = min(packet_bytes(codec.max_kbps, period_ms), longest_packet_bytes)
        self.vbd_bytes = packet_bytes(AdpcmCodec.max_kbps, period_ms)
        self._adpcm = AdpcmPacketEncoder(talkers, concentrated)
        self._period_ms, self._flush_ms = period_ms, 0
        self._codecs = [] if codec is AdpcmCodec else [make_codec(codec, period_ms) for _ in range(talkers)]
        variable_rate = codec.set_rate is not Codec.set_rate
        self._sharing = BitSharing(period_ms, self.min_bytes, self.max_bytes, variable_rate)

    def encode(
        self, audio: Samples, granted: Flags, vbd: Flags, budget_bytes: int, prominence_db: Samples
    ) -> dict[int, bytes]:
        """A packet for each granted talker, in order. Together they take at most `budget_bytes`.

        `audio` is one period as [sample, talker], and `prominence_db` is [10 ms tick, talker]. The budget
        must have room for `vbd_bytes` for each talker in `vbd`, and for `min_bytes` for each of the others.
        """
        lengths = dict.fromkeys(np.flatnonzero(vbd).tolist(), self.vbd_bytes)
        speakers = np.flatnonzero(granted & ~vbd).tolist()
        budget_bytes -= len(lengths) * self.vbd_bytes
        packets: dict[int, bytes] = {}
        if not self._codecs:
            lengths.update(
                zip(speakers, equal_shares(budget_bytes, len(speakers), self.max_bytes), strict=True)
            )
        elif speakers:
            codecs = [self._codecs[talker] for talker in speakers]
            coded = self._sharing.encode(codecs, audio.T[speakers], prominence_db[:, speakers], budget_bytes)
            packets.update(zip(speakers, coded, strict=True))
        self._flush_ms = _ADPCM_FLUSH_MS if lengths else self._flush_ms - self._period_ms
        if self._flush_ms >= 0 or not self._codecs:
            packets.update(self._adpcm.encode(audio, lengths))
        return dict(sorted(packets.items()))

    def reset(self, talker: int) -> None:
        """Forget a talker's call."""
        self._adpcm.reset(talker)
        if self._codecs:
            self._codecs[talker].reset()


class SpeechDecoder:
    """The decoders of all the far end's talkers, with concealment and comfort noise.

    Speech comes out `delay_samples` behind the encoder's input. Voice-band data has the delay of ADPCM.
    """

    def __init__(self, codec: type[Codec], talkers: int, period_ms: int, concentrated: bool = False) -> None:
        self.delay_samples = codec.delay_samples
        self._period_ms = period_ms
        self._adpcm, self._comfort = AdpcmPacketDecoder(talkers, period_ms), ComfortNoise(talkers)
        self._concentrator = Concentrator(talkers, [self._adpcm, self._comfort], concentrated)
        self._playbacks = (
            [] if codec is AdpcmCodec else [Playback(make_codec(codec, period_ms)) for _ in range(talkers)]
        )
        # The talkers whose playback has sound to give, and those whose last packet was ADPCM.
        self._playing: set[int] = set()
        self._on_adpcm: set[int] = set()
        self._flush_ms = 0

    def decode(self, packets: Mapping[int, bytes], vbd: Collection[int], lost: Flags, noise: Ints) -> Samples:
        """One period as [sample, talker]. `lost` and the noise descriptions are [talker].

        A talker with no packet is concealed if it is `lost`, and is otherwise silent.
        """
        lanes, busy = self._concentrator, lost | (noise > NOT_YET_DESCRIBED)
        busy[list(packets)] = True
        lanes.follow(self._period_ms // FRAME_MS, busy[None])
        adpcm = {
            talker: packets[talker] for talker in (vbd if self._playbacks else packets) if talker in packets
        }
        audio, modes = self._decode_adpcm(
            adpcm, [each for each in self._on_adpcm - packets.keys() if lost[each]]
        )
        if talkers := list(self._playing | (packets.keys() - adpcm.keys())):
            playbacks, is_lost = self._playbacks, lost.tolist()
            sounds = [
                playbacks[talker].play(None, lost=False)
                if talker in adpcm
                else playbacks[talker].play(packets.get(talker), is_lost[talker])
                for talker in talkers
            ]
            # All the columns are written at once, which is quicker than one by one.
            audio[:, lanes.lane_of[talkers]] += np.array(sounds).T
            coded = [talker for talker in talkers if talker not in adpcm]
            modes[:, lanes.lane_of[coded]] = [
                FULL_RATE if playbacks[talker].has_background else SILENT for talker in coded
            ]
            self._playing = {talker for talker in talkers if playbacks[talker].active}
        self._comfort.add(audio, np.tile(lanes.gather(noise).astype(np.int32), (len(modes), 1)), modes)
        return lanes.scatter(audio)

    def _decode_adpcm(self, packets: Mapping[int, bytes], lost: list[int]) -> tuple[Samples, Ints]:
        """The audio and the modes, by lane."""
        lanes, self._on_adpcm = self._concentrator, {*packets, *lost}
        self._flush_ms = _ADPCM_FLUSH_MS if self._on_adpcm else self._flush_ms - self._period_ms
        if self._flush_ms >= 0:
            by_lane = dict(zip(lanes.lane_of[list(packets)].tolist(), packets.values(), strict=True))
            return self._adpcm.decode(by_lane, lanes.lane_of[lost].tolist())
        modes = np.full((self._period_ms // FRAME_MS, lanes.width), SILENT, np.int32)
        return np.zeros((len(modes) * FRAME_SAMPLES, lanes.width), np.float32), modes

    def reset(self, talker: int) -> None:
        """Forget a talker's call."""
        self._concentrator.reset(talker)
        self._on_adpcm.discard(talker)
        self._playing.discard(talker)
        if self._playbacks:
            self._playbacks[talker].reset()
