"""The layout of a period's messages: noise descriptions, DTMF events, speech packets and data slots.

A message is whole in itself. It names the talker of each packet, and the link's check covers all of it, so no
fault can give one talker's speech to another's listener. docs/formats/trunk-3.md gives the bytes.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from vadmux.units import FRAME_BYTES

NOISE_BYTES, EVENT_BYTES = 3, 4
# A trunk of up to so many talkers names them by a bitmap, and a larger one by the steps between them.
_MOST_IN_BITMAP = 16
# A number below this takes one byte, and any other two.
_SHORT_NUMBERS = 240
_NOISE_BITS = 11


class MalformedMessage(Exception):
    """A message that passed its check and yet cannot be read. Only a faulty sender makes one."""


class _Has(IntFlag):
    FIRST = 1
    LAST = 2
    NOISE = 4
    EVENTS = 8
    VBD = 16
    SPEECH = 32
    IDLE_SLOTS = 64


_FIRST, _LAST, _NOISE, _EVENTS, _VBD, _SPEECH, _IDLE_SLOTS = (each.value for each in _Has)


class DtmfEvent(NamedTuple):
    """The state of one DTMF digit, as in RFC 4733. `number` counts a talker's digits, modulo 256."""

    talker: int
    digit: int
    ended: bool
    number: int
    ticks: int  # its length so far, in 10 ms, up to 255


@dataclass
class Contents:
    """What a period carries, or one message of it. `first` and `last` say which message that is.

    `had_idle_slots` says that data had room which it did not need. The far end's data timers then run on.
    """

    noise: dict[int, int] = field(default_factory=dict)
    events: list[DtmfEvent] = field(default_factory=list)
    packets: dict[int, bytes] = field(default_factory=dict)
    vbd: set[int] = field(default_factory=set)
    slots: bytes = b""  # of FRAME_BYTES each, as the data channel has them
    had_idle_slots: bool = False
    first: bool = True
    last: bool = True


def slot_bytes(slots: int) -> int:
    """A slot of the data channel is 108 bits."""
    return (27 * slots + 1) // 2


def slots_in(size: int) -> int:
    return max(2 * size // 27, 0)


def _number(value: int) -> bytes:
    return bytes([value]) if value < _SHORT_NUMBERS else (value + 255 * _SHORT_NUMBERS).to_bytes(2)


def _pack_slots(slots: bytes) -> bytes:
    """The first four bits of every slot, and then the other 13 bytes of each."""
    if not slots:
        return b""
    rows = np.frombuffer(slots, np.uint8).reshape(-1, FRAME_BYTES)
    nibbles = rows[::2, 0] << 4
    nibbles[: len(rows) // 2] |= rows[1::2, 0] & 0x0F
    return nibbles.tobytes() + rows[:, 1:].tobytes()


def _unpack_slots(data: bytes) -> bytes:
    if not (count := slots_in(len(data))):
        return b""
    packed, rows = np.frombuffer(data, np.uint8, slot_bytes(count)), np.empty((count, FRAME_BYTES), np.uint8)
    nibbles = packed[: (count + 1) // 2]
    rows[::2, 0], rows[1::2, 0] = nibbles >> 4, nibbles[: count // 2] & 0x0F
    rows[:, 1:] = packed[len(nibbles) :].reshape(count, -1)
    return rows.tobytes()


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._position = data, 0

    def take(self, size: int) -> bytes:
        start, self._position = self._position, self._position + size
        if self._position > len(self._data):
            raise MalformedMessage
        return self._data[start : self._position]

    def number(self) -> int:
        first = self.take(1)[0]
        return first if first < _SHORT_NUMBERS else (first << 8 | self.take(1)[0]) - 255 * _SHORT_NUMBERS

    def rest(self) -> bytes:
        return self._data[self._position :]


class PeriodFormat:
    """Writes and reads the messages of a trunk with so many talkers."""

    def __init__(self, talkers: int) -> None:
        self._talkers = talkers
        self._bitmap_bytes = -(-talkers // 8) if talkers <= _MOST_IN_BITMAP else 0
        # The most that a list of talkers takes beyond its entries: its count, and any steps of two bytes.
        self.list_bytes = self._bitmap_bytes or 1 + talkers // _SHORT_NUMBERS + (talkers >= _SHORT_NUMBERS)
        # What every message has, if it has speech.
        self.header_bytes = 1 + self.list_bytes

    def packet_overhead(self, size: int) -> int:
        """What it takes to give the talker and the length of a speech packet of up to this size."""
        return (not self._bitmap_bytes) + len(_number(size))

    def vbd_overhead(self, size: int) -> int:
        """The same for voice-band data, which is named in a second list."""
        return self.packet_overhead(size) + self.list_bytes + (not self._bitmap_bytes)

    @staticmethod
    def control_bytes(noise: int, events: int) -> int:
        """What so many noise descriptions and DTMF events take."""
        return sum(
            len(_number(count)) + count * size
            for count, size in ((noise, NOISE_BYTES), (events, EVENT_BYTES))
            if count
        )

    def write(self, period: Contents, usual_bytes: int) -> list[bytes]:
        """A period's messages. Only a single speech packet can make one longer than `usual_bytes`."""
        parts, sizes = (
            [Contents(period.noise, period.events, had_idle_slots=period.had_idle_slots)],
            [self.header_bytes + self.control_bytes(len(period.noise), len(period.events))],
        )
        for talker, packet in period.packets.items():
            overhead = self.vbd_overhead if talker in period.vbd else self.packet_overhead
            size = len(packet) + overhead(len(packet))
            if sizes[-1] + size > usual_bytes and sizes[-1] > self.header_bytes:
                parts.append(Contents())
                sizes.append(self.header_bytes)
            parts[-1].packets[talker] = packet
            sizes[-1] += size
        messages: list[bytes] = []
        slots = period.slots
        while len(messages) < len(parts) or slots:
            part = parts[len(messages)] if len(messages) < len(parts) else Contents()
            part.vbd = period.vbd & part.packets.keys()
            flags, body = self._write_fields(part)
            taken = max(slots_in(usual_bytes - 1 - len(body)), not body) * FRAME_BYTES
            flags |= _FIRST * (not messages) | _LAST * (
                len(messages) + 1 >= len(parts) and len(slots) <= taken
            )
            messages.append(bytes([flags]) + body + _pack_slots(slots[:taken]))
            slots = slots[taken:]
        return messages

    def read(self, message: bytes) -> Contents:
        reader = _Reader(message)
        flags = reader.take(1)[0]
        part = Contents(
            had_idle_slots=bool(flags & _IDLE_SLOTS), first=bool(flags & _FIRST), last=bool(flags & _LAST)
        )
        for _ in range(reader.number() if flags & _NOISE else 0):
            talker, description = divmod(int.from_bytes(reader.take(NOISE_BYTES)), 1 << _NOISE_BITS)
            part.noise[self._checked(talker)] = description
        for _ in range(reader.number() if flags & _EVENTS else 0):
            bits, number, ticks = int.from_bytes(reader.take(2)), *reader.take(2)
            part.events.append(
                DtmfEvent(self._checked(bits >> 5), bits >> 1 & 15, bool(bits & 1), number, ticks)
            )
        if flags & _VBD:
            part.vbd = set(self._read_talkers(reader))
        for talker in list(self._read_talkers(reader)) if flags & _SPEECH else ():
            part.packets[talker] = reader.take(reader.number())
        part.slots = _unpack_slots(reader.rest())
        return part

    def _write_fields(self, part: Contents) -> tuple[int, bytes]:
        flags, fields = _IDLE_SLOTS * part.had_idle_slots, []
        if part.noise:
            flags |= _NOISE
            fields.append(_number(len(part.noise)))
            fields += [
                (talker << _NOISE_BITS | noise).to_bytes(NOISE_BYTES) for talker, noise in part.noise.items()
            ]
        if part.events:
            flags |= _EVENTS
            fields.append(_number(len(part.events)))
            for talker, digit, ended, number, ticks in part.events:
                fields += (talker << 5 | digit << 1 | ended).to_bytes(2), bytes([number, ticks])
        if part.vbd:
            flags |= _VBD
            fields.append(self._write_talkers(sorted(part.vbd)))
        if part.packets:
            flags |= _SPEECH
            fields.append(self._write_talkers(list(part.packets)))
            for packet in part.packets.values():
                fields += _number(len(packet)), packet
        return flags, b"".join(fields)

    def _write_talkers(self, talkers: Sequence[int]) -> bytes:
        """They must be in rising order."""
        if self._bitmap_bytes:
            return sum(1 << talker for talker in talkers).to_bytes(self._bitmap_bytes)
        steps: Iterable[int] = (
            now - before - 1 for before, now in zip([-1, *talkers], talkers, strict=False)
        )
        return b"".join(map(_number, (len(talkers), *steps)))

    def _read_talkers(self, reader: _Reader) -> Iterator[int]:
        if self._bitmap_bytes:
            bitmap = int.from_bytes(reader.take(self._bitmap_bytes))
            yield from (self._checked(bit) for bit in range(bitmap.bit_length()) if bitmap >> bit & 1)
            return
        talker = -1
        for _ in range(reader.number()):
            yield self._checked(talker := talker + 1 + reader.number())

    def _checked(self, talker: int) -> int:
        if talker >= self._talkers:
            raise MalformedMessage
        return talker
