"""The settings of one direction of a trunk in format 3, and the sizes that follow from them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from vadmux.codec.adpcm_packets import AdpcmCodec
from vadmux.codec.base import Codec, packet_bytes
from vadmux.config.trunk import HIGHEST_KBPS, LOWEST_KBPS
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.limits import MAX_TALKERS
from vadmux.packet_trunk.link.block_code import STRONGEST
from vadmux.packet_trunk.link.budget import Overheads, Room
from vadmux.packet_trunk.link.hello import LONGEST_CODEC_NAME
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.link.session import PERIODS_MS
from vadmux.packet_trunk.message import PeriodFormat, slot_bytes
from vadmux.units import FRAME_MS

# From this rate on, a period of 20 ms costs little. Below it, headers and Opus both do better with 40 ms.
_WIDE_KBPS = 512
# The default period is the shortest in which headers take no more of the line than this.
_MOST_OVERHEAD = 0.3


@dataclass(frozen=True)
class PacketPlan:
    """What one end of a format 3 trunk sends: its talkers, its rate, its codec, and over what.

    The two ends must have the same talkers and codec. `period_ms` is 0 for the default, which suits the rate.
    `keyed` says whether packets have a shared key's tag, which is longer than a CRC.
    """

    talkers: int
    line_kbps: float
    codec: type[Codec] = AdpcmCodec
    period_ms: int = 0
    medium: Medium = field(default_factory=Medium)
    keyed: bool = False

    # Each talker's rate falls with the load in any case.
    bit_dropping = False

    def __post_init__(self) -> None:
        require_range(setting("talkers"), self.talkers, 1, MAX_TALKERS)
        require_range(setting("line_kbps"), self.line_kbps, LOWEST_KBPS, HIGHEST_KBPS)
        if len(self.codec.name.encode()) > LONGEST_CODEC_NAME:
            raise VadmuxError(
                f"a codec's name may have at most {LONGEST_CODEC_NAME} bytes, not {self.codec.name!r}"
            )
        if not self.period_ms:
            # A codec that was given as an object already has its period.
            period_ms = getattr(self.codec, "period_ms", None) or self._default_period_ms()
            object.__setattr__(self, "period_ms", period_ms)
        if self.period_ms not in PERIODS_MS:
            choices = ", ".join(map(str, PERIODS_MS[:-1]))
            raise VadmuxError(
                f"{setting('period_ms')} must be {choices} or {PERIODS_MS[-1]}, not {self.period_ms}"
            )
        if self._plain_room.total < self.least_message_bytes:
            raise VadmuxError(self._too_narrow())

    @property
    def period_frames(self) -> int:
        return self.period_ms // FRAME_MS

    @cached_property
    def messages(self) -> PeriodFormat:
        return PeriodFormat(self.talkers)

    @property
    def longest_packet_bytes(self) -> int:
        """Of one talker's speech in a period. It fits in a packet of the link at every FEC level."""
        longest = Overheads(self.medium, self.keyed, STRONGEST, 2).longest_message_bytes
        return longest - self.messages.header_bytes - self.messages.vbd_overhead(longest)

    @property
    def least_message_bytes(self) -> int:
        """What a period needs to carry one talker at the codec's lowest rate, or else a slot of data."""
        return self._least_bytes(self.period_ms)

    @cached_property
    def talker_bytes(self) -> int:
        """What one talker takes of a period at the codec's lowest rate."""
        return packet_bytes(self.codec.min_kbps, self.period_ms) + self.packet_overhead

    @cached_property
    def packet_overhead(self) -> int:
        return self.messages.packet_overhead(packet_bytes(self.codec.max_kbps, self.period_ms))

    @cached_property
    def vbd_bytes(self) -> int:
        """What a channel of voice-band data takes of a period."""
        size = packet_bytes(AdpcmCodec.max_kbps, self.period_ms)
        return size + self.messages.vbd_overhead(size)

    @cached_property
    def capacity(self) -> int:
        """The most talkers that can be carried at once, with no parity and no data."""
        return self.room_beside(0)

    @property
    def bearers(self) -> int:
        """The line is as good as so many bearers, for the formulas of freeze-out."""
        return self.capacity

    @cached_property
    def most_vbd(self) -> int:
        return self.most_vbd_in(self.speech_bytes(self._plain_room))

    @property
    def has_several_packets(self) -> bool:
        """Whether a full period is too long for one packet of the link."""
        return self._plain_room.messages > 1

    @property
    def signalling_share(self) -> float:
        """The share of a full line that headers and checks take."""
        speech_bytes = self.speech_bytes(self._plain_room)
        return 1 - 8 * speech_bytes / (self.line_kbps * self.period_ms)

    def room_beside(self, vbd: int, /, data_kbps: float = 0) -> int:
        """How many talkers can be carried at once beside so many channels of voice-band data, and data."""
        speech_bytes = self.speech_bytes(self._plain_room)
        speech_bytes -= round(data_kbps * self.period_ms / 8)
        return max(speech_bytes - vbd * self.vbd_bytes, 0) // self.talker_bytes

    def speech_bytes(self, room: Room) -> int:
        """What a period's room leaves for speech packets, after its headers and one noise description."""
        return room.total - room.messages * self.messages.header_bytes - self.messages.control_bytes(1, 0)

    def most_vbd_in(self, speech_bytes: int) -> int:
        """As many channels of voice-band data as fit, and still leave the others room for one talker."""
        if packet_bytes(AdpcmCodec.max_kbps, self.period_ms) > self.longest_packet_bytes:
            return 0
        if speech_bytes >= self.talkers * self.vbd_bytes:
            return self.talkers
        return max(speech_bytes - self.talker_bytes, 0) // self.vbd_bytes

    def _wire_bytes(self, period_ms: int) -> float:
        return self.medium.byte_rate(self.line_kbps) * period_ms / 1000

    @cached_property
    def _plain_room(self) -> Room:
        """The room of a period with no parity."""
        return self._room(self.period_ms, self.keyed)

    def _room(self, period_ms: int, keyed: bool) -> Room:
        return Overheads(self.medium, keyed).room(self._wire_bytes(period_ms))

    def _least_bytes(self, period_ms: int) -> int:
        form, size = self.messages, packet_bytes(self.codec.min_kbps, period_ms)
        overhead = form.packet_overhead(packet_bytes(self.codec.max_kbps, period_ms))
        return form.header_bytes + form.control_bytes(1, 0) + max(size + overhead, slot_bytes(1))

    def _default_period_ms(self) -> int:
        """On UDP it allows for a key's tag, so that adding a key leaves the delay as it was."""
        keyed = self.keyed or self.medium.has_datagrams
        for period_ms in PERIODS_MS[0 if self._suits_shortest_period() else 1 :]:
            room = self._room(period_ms, keyed).total
            if room >= max((1 - _MOST_OVERHEAD) * self._wire_bytes(period_ms), self._least_bytes(period_ms)):
                return period_ms
        return PERIODS_MS[-1]

    def _suits_shortest_period(self) -> bool:
        """ADPCM is one bank. Other codecs pay bits and CPU for each packet, so they need spare room."""
        has_room = self.codec is AdpcmCodec or self.line_kbps >= self.talkers * self.codec.max_kbps
        return self.line_kbps >= _WIDE_KBPS and has_room

    def _too_narrow(self) -> str:
        missing = self.least_message_bytes - self._plain_room.total
        needed = self.medium.kbps((self._wire_bytes(self.period_ms) + missing + 1) * 1000 / self.period_ms)
        advice = [f"give at least {needed + 0.05:.1f} kbps"]
        if self.period_ms < PERIODS_MS[-1]:
            advice.append(f"a longer {setting('period_ms')}")
        if self.codec is AdpcmCodec:
            advice.append(setting("codec", "opus"))
        return (
            f"{self.line_kbps:g} kbps cannot carry one talker of {self.codec.name} and the headers of "
            f"{self.medium.transport} every {self.period_ms} ms: {', or '.join(advice)}"
        )

    def at_rate(self, line_kbps: float) -> "PacketPlan":
        """The same plan at another rate. The period stays, since the far end knows it."""
        return replace(self, line_kbps=line_kbps)
