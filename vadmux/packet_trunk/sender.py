"""The sending side of a format 3 trunk, which shares each period's bytes.

They go, in this order, to:

    1. DTMF events and noise descriptions
    2. voice-band data (VBD) that has been admitted, as ADPCM at the full rate
    3. call signalling, and the data floor while data waits
    4. the codec's lowest rate for as many talkers as fit; the policy says who waits or is frozen out
    5. speech, up to the codec's good rate
    6. data that waits
    7. speech, up to the codec's highest rate

What is left after that is not sent.
"""

from typing import NamedTuple

import numpy as np

from vadmux.codec.comfort import describe_noises
from vadmux.codec.concentrator import Concentrator
from vadmux.codec.dither import Dither
from vadmux.codec.dtmf import NO_DIGIT
from vadmux.data.datalink import DataLink
from vadmux.packet_trunk.dtmf import DtmfSender
from vadmux.packet_trunk.link.budget import Room
from vadmux.packet_trunk.message import EVENT_BYTES, NOISE_BYTES, Contents, slot_bytes, slots_in
from vadmux.packet_trunk.noise import NoiseSchedule
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.packet_trunk.speech import SpeechEncoder
from vadmux.trunk.allocate import Allocator
from vadmux.trunk.held import HeldAudio
from vadmux.trunk.levels import LevelMeter, Levels
from vadmux.trunk.policy import Sharing
from vadmux.trunk.queue import Allocation
from vadmux.trunk.signals import SignalWatch
from vadmux.units import FRAME_BYTES, TICK_FRAMES, Flags, Ints, Samples
from vadmux.voice.background import Background

# The most of a period that each may take. Each has one entry or slot in any case.
_EVENTS_SHARE, _NOISE_SHARE, _SIGNALLING_SHARE = 0.4, 0.02, 0.12


class GatedPeriod(NamedTuple):
    """A period of every talker's audio."""

    ahead: Samples  # [sample, talker], as it comes in
    audio: Samples  # [sample, talker], late by the look-ahead
    speech: Flags  # [frame, talker]: the gate's decisions on `audio`


class LinkRoom(NamedTuple):
    """What the link offers a period. `steady` is its usual room, which is what admits voice-band data."""

    room: Room
    steady: Room
    # Whether the far end can be reached, so that data is worth taking from its queue.
    is_sending: bool
    # Whether to fill the room, to find out if a narrowed circuit has widened again.
    probing: bool


class PeriodShared(NamedTuple):
    """How a period was shared. The flags, and those of the allocation's one row, are by talker."""

    contents: Contents
    allocation: Allocation
    vbd: Flags
    admitted: Flags
    # The slots that data could have had, whether or not it took them, and those that it took.
    slots_offered: int
    slots_taken: int


class _Slots:
    """The data slots of the period that is being shared."""

    def __init__(self, data: DataLink, is_sending: bool) -> None:
        self.filled, self.went_idle = b"", not is_sending
        self._data = data

    @property
    def count(self) -> int:
        return len(self.filled) // FRAME_BYTES

    @property
    def size(self) -> int:
        return slot_bytes(self.count)

    def offer(self, size: float) -> None:
        """Let data have up to so many bytes of the period in all."""
        if not self.went_idle and (more := slots_in(int(size)) - self.count) > 0:
            filled = self._data.fill(more)
            self.filled, self.went_idle = self.filled + filled, len(filled) < more * FRAME_BYTES


class PacketSender:
    """Makes each period's contents from the talkers' audio and the data channel."""

    def __init__(
        self,
        plan: PacketPlan,
        data: DataLink,
        floor_kbps: float,
        sharing: Sharing,
        lookahead_frames: int,
        concentrated: bool = False,
    ) -> None:
        self._plan, self._data, talkers = plan, data, plan.talkers
        self._floor_bytes, self._floor_credit = floor_kbps * plan.period_ms / 8, 0.0
        self._watch, self._dither = SignalWatch(talkers, lookahead_frames), Dither(talkers)
        self._background, self._meter = Background(talkers), LevelMeter(talkers, lookahead_frames)
        listeners = self._watch, self._dither, self._background, self._meter
        self._concentrator = Concentrator(talkers, listeners, concentrated)
        self._encoder = SpeechEncoder(
            plan.codec, talkers, plan.period_ms, plan.longest_packet_bytes, concentrated
        )
        self.noise = NoiseSchedule(talkers, plan.period_ms)
        self.dtmf = DtmfSender(talkers, lookahead_frames // TICK_FRAMES)
        self._ticks = plan.period_frames // TICK_FRAMES
        self.share_by(sharing)
        # The talkers with voice-band data, in the order in which it began. The first so many are admitted.
        self._vbd: list[int] = []
        self.admitted_vbd = 0
        # How many talkers fit at once in an ordinary period, beside that voice-band data and the floor.
        self.room = plan.capacity

    def share_by(self, sharing: Sharing) -> None:
        """Take up a policy and a longest wait. Speech that is waiting is dropped."""
        plan = self._plan
        self.allocator = Allocator(plan, sharing, plan.period_ms)
        self.most_lag = sharing.periods_of_wait(plan.period_ms)
        self._held = HeldAudio(plan.talkers, self.most_lag * self._ticks) if self.most_lag else None

    @property
    def holds_audio(self) -> bool:
        return self.allocator.anyone_behind or self.dtmf.busy

    def process(self, gated: GatedPeriod | None, link: LinkRoom) -> PeriodShared:
        """With no audio, the talkers are silent and nothing that listens to them is run."""
        plan, room = self._plan, link.room
        if gated:
            audio, wanted, noise, vbd, admitted, levels = self._listen(gated, link)
        else:
            wanted = vbd = np.zeros(plan.talkers, np.bool_)
            audio, noise, levels = None, np.zeros(plan.talkers, np.int32), None
            admitted = self._admit(vbd, link)

        left = room.total - room.messages * plan.messages.header_bytes
        contents = self._control(noise, left - self.admitted_vbd * plan.vbd_bytes, room.usual)
        left -= plan.messages.control_bytes(len(contents.noise), len(contents.events))
        # A period that is short of room may not hold all the voice-band data that was admitted.
        first = self._vbd[: min(self.admitted_vbd, max(left, 0) // plan.vbd_bytes)]
        left -= len(first) * plan.vbd_bytes
        slots = _Slots(self._data, link.is_sending)
        self._reserve(slots, left)
        capacity = len(first) + max(left - slots.size, 0) // plan.talker_bytes
        loudest = levels and Levels(*(each.max(axis=0, keepdims=True) for each in levels))
        allocation = self.allocator.process(wanted[None], loudest, first, capacity)
        granted = allocation.granted[0]

        talkers = int(np.count_nonzero(granted)) - len(first)
        left -= talkers * plan.packet_overhead
        slots_offered = max(slots_in(left - talkers * self._encoder.good_bytes), slots.count)
        slots.offer(slot_bytes(slots_offered))
        if audio is not None and levels:
            contents.vbd = set(first)
            vbd_bytes = len(first) * self._encoder.vbd_bytes
            contents.packets = self._encode(
                audio, allocation, first, max(left - slots.size, 0) + vbd_bytes, levels
            )
            left -= sum(map(len, contents.packets.values())) - vbd_bytes
        slots.offer(left)
        contents.slots, contents.had_idle_slots = slots.filled, slots.went_idle
        if link.probing and slots.went_idle:
            # The far end's data channel passes over slots of zeros.
            contents.slots += bytes(FRAME_BYTES * max(slots_in(left) - slots.count, 0))
        return PeriodShared(
            contents, allocation, vbd, admitted, max(slots_offered, slots_in(left)), slots.count
        )

    def reset(self, talker: int) -> None:
        """Forget a talker's call."""
        for bank in self._concentrator, self._encoder, self.noise, self.dtmf, self.allocator:
            bank.reset(talker)
        if self._held:
            self._held.reset(talker)
        self._vbd = [each for each in self._vbd if each != talker]

    def _listen(
        self, gated: GatedPeriod, link: LinkRoom
    ) -> tuple[Samples, Flags, Ints, Flags, Flags, Levels]:
        """The audio to encode, who wants the line, the noise, who has VBD, who is admitted, and levels."""
        lanes = self._concentrator
        lanes.follow(len(gated.speech), gated.ahead, gated.speech)
        ahead, audio, speech = map(lanes.gather, gated)
        signals = self._watch.process(ahead)
        vbd = np.logical_or.reduce(signals.vbd)
        speech = speech | vbd
        audio, powers, differences = self._background.process(
            self._dither.process(audio, signals.vbd), speech
        )
        noise = describe_noises(powers[-1], differences[-1])
        audio, speech, vbd = map(lanes.scatter, (audio, speech, vbd))
        admitted = self._admit(vbd, link)
        self.dtmf.take(lanes.scatter(signals.digits, NO_DIGIT), admitted, audio, speech)
        wanted, in_ticks = np.logical_or.reduce(speech), (self._ticks, 1)
        levels = self._meter.process(ahead, np.tile(lanes.gather(wanted), in_ticks), np.tile(noise, in_ticks))
        return audio, wanted, lanes.scatter(noise), vbd, admitted, levels.by_channel(lanes)

    def _admit(self, vbd: Flags, link: LinkRoom) -> Flags:
        """Voice-band data is admitted in the order in which it began. Any more is carried as speech."""
        plan, present = self._plan, np.flatnonzero(vbd).tolist()
        self._vbd = [talker for talker in dict.fromkeys([*self._vbd, *present]) if vbd[talker]]
        steady = plan.speech_bytes(link.steady)
        self.admitted_vbd = min(len(self._vbd), plan.most_vbd_in(steady)) if self._vbd else 0
        reserved = self.admitted_vbd * plan.vbd_bytes + round(self._floor_bytes)
        self.room = max(steady - reserved, 0) // plan.talker_bytes
        admitted = np.zeros(plan.talkers, np.bool_)
        admitted[self._vbd[: self.admitted_vbd]] = True
        return admitted

    def _control(self, noise: Ints, size: int, usual_bytes: int) -> Contents:
        """The DTMF events and noise descriptions of a period that has so many bytes for them and speech."""
        control_bytes = self._plan.messages.control_bytes
        if size < control_bytes(0, 1):
            return Contents()
        most_bytes = min(size * _EVENTS_SHARE, usual_bytes / 2)
        events = self.dtmf.events(max(int(most_bytes) // EVENT_BYTES, 1))
        if size < control_bytes(1, len(events)):
            return Contents(events=events)
        most_bytes = min(size * _NOISE_SHARE, usual_bytes / 3)
        return Contents(self.noise.choose(noise, max(int(most_bytes) // NOISE_BYTES, 1)), events)

    def _reserve(self, slots: _Slots, size: int) -> None:
        """Give call signalling and the data floor their slots, ahead of speech."""
        reserved = 0.0
        if self._floor_bytes and self._data.waiting:
            # A floor of less than a slot in each period is saved up.
            self._floor_credit = min(self._floor_credit, slot_bytes(1)) + self._floor_bytes
            reserved = self._floor_credit
        if self._data.signalling_waits:
            reserved = max(reserved, size * _SIGNALLING_SHARE, slot_bytes(1))
        slots.offer(min(reserved, size))
        self._floor_credit = max(self._floor_credit - slots.size, 0)

    def _encode(
        self, audio: Samples, allocation: Allocation, first: list[int], budget: int, levels: Levels
    ) -> dict[int, bytes]:
        prominence_db = levels.prominence_db
        if self._held:
            lags = (allocation.lags * self._ticks).repeat(self._ticks, axis=0)
            self._held.delay(audio, lags, allocation.waiting.repeat(self._ticks, axis=0))
            # The levels are those of the audio that is coming in, so speech that is late counts as usual.
            prominence_db = np.where(lags > 0, np.float32(0), prominence_db)
        vbd = np.zeros(self._plan.talkers, np.bool_)
        vbd[first] = True
        return self._encoder.encode(audio, allocation.granted[0], vbd, budget, prominence_db)
