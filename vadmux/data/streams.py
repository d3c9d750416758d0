"""Many two-way streams, multiplexed as records in one reliable byte sequence.

Flow control is by credit: each stream sends only what the far end has granted room for, so a stalled reader
blocks its own stream alone. Streams with something to send take turns (round robin) of about a packet.
Control records go first, and then any interactive stream: one with only a few bytes, such as a keystroke.
"""

import struct
from collections import deque
from enum import IntEnum
from itertools import islice

from vadmux.data.counters import LinkCounters
from vadmux.data.scale import ONE_LINE, Scale
from vadmux.data.waiting import Arrivals, LineClock
from vadmux.errors import VadmuxError, require_range

MAX_STREAMS = 64  # opened by each end
# The opener may be done with a stream that is still being read here.
_MAX_ADMITTED = 2 * MAX_STREAMS
_GRANT_BYTES = 1 << 13
_LONE_TURN_BYTES, _INTERACTIVE_BYTES = 1024, 128
_MAX_CONTROL_BYTES = 1 << 16
_HEADER = struct.Struct(">IH")
_NUMBERS = 1 << 28


class _Record(IntEnum):
    OPEN = 0
    DATA = 1
    GRANT = 2
    END = 3
    RESET = 4


class Stream:
    """A two-way byte stream. Each direction ends by itself, or both are reset."""

    def __init__(self, owner: "Multiplexer", number: int, service: int) -> None:
        self.service = service
        self.was_reset = False
        # If the far end reset it, the number that it gave. Its meaning is the service's.
        self.far_reset_reason: int | None = None
        # Set by an owner who will write nothing, so that other streams need not leave it room.
        self.only_reads = False
        self._owner = owner
        self._number = number
        self._unsent = bytearray()
        self._unread = bytearray()
        self._credit = self._granted = owner.scale.receive_buffer_bytes
        self._arrivals = Arrivals()
        self._written = self._acknowledged = 0
        # Where each unacknowledged turn ends, in the shared sequence and in this stream.
        self._turn_ends: deque[tuple[int, int]] = deque()
        self._interactive_at = -1
        self._ending = self._far_ended = self._has_turn = False
        self._end_offset: int | None = None

    @property
    def room(self) -> int:
        """How many bytes `write` would take now."""
        return (
            0 if self._ending or self.was_reset else self._owner.scale.send_buffer_bytes - len(self._unsent)
        )

    @property
    def bytes_acknowledged(self) -> int:
        self._forget_acknowledged()
        return self._acknowledged

    @property
    def at_end(self) -> bool:
        """The far end finished sending, and all of it has been read."""
        return self._far_ended and not self._unread and not self.was_reset

    @property
    def finished(self) -> bool:
        """All that was sent is acknowledged, and all that was received is read."""
        return self.at_end and self._complete

    @property
    def end_sent(self) -> bool:
        """All of it has gone to the line, so a reset can no longer overtake it."""
        return self._end_offset is not None

    @property
    def end_acknowledged(self) -> bool:
        """The far end has all that was sent, and knows that there is no more."""
        return self._end_offset is not None and self._owner.acknowledged >= self._end_offset

    @property
    def _complete(self) -> bool:
        return self._far_ended and self.end_acknowledged

    def write(self, data: bytes) -> int:
        """Queue as much as there is room for, and return how much that was."""
        taken = data[: self.room]
        if taken:
            self._unsent += taken
            self._written += len(taken)
            self._arrivals.add(self._written, self._owner.clock.seconds)
        self._ask_for_turn()
        return len(taken)

    def end(self) -> None:
        """Finish sending. Reading goes on."""
        self._ending = True
        self._ask_for_turn()

    def read(self, limit: int | None = None) -> bytes:
        data = bytes(self._unread[:limit])
        del self._unread[:limit]
        while not (self._far_ended or self.was_reset) and (
            self._granted + len(self._unread) + _GRANT_BYTES <= self._owner.scale.receive_buffer_bytes
        ):
            self._granted += _GRANT_BYTES
            self._owner._control(_Record.GRANT, self._number, _GRANT_BYTES)
        return data

    def reset(self, reason: int = 0) -> None:
        """Abandon both directions, and tell the far end."""
        if self.finished:
            return
        self._unread.clear()
        if not self.was_reset:
            self._owner._control(_Record.RESET, self._number, reason)
            self._abandon()

    def _note_turn(self, end_offset: int) -> None:
        self._forget_acknowledged()
        self._turn_ends.append((end_offset, self._written - len(self._unsent)))

    def _forget_acknowledged(self) -> None:
        while self._turn_ends and self._turn_ends[0][0] <= self._owner.acknowledged:
            self._acknowledged = self._turn_ends.popleft()[1]

    def _abandon(self) -> None:
        self.was_reset = True
        self._unsent.clear()
        self._owner._streams.pop(self._number, None)
        self._owner.counters.resets += 1

    def _ask_for_turn(self) -> None:
        ready = self._credit > 0 if self._unsent else self._ending and self._end_offset is None
        if ready and not (self._has_turn or self.was_reset):
            self._has_turn = True
            owner = self._owner
            # Between two interactive turns of one stream, the others get at least one.
            interactive = len(self._unsent) <= _INTERACTIVE_BYTES and (
                self._interactive_at < owner._turns_taken or not owner._turns
            )
            (owner._interactive_turns if interactive else owner._turns).append(self)


class Multiplexer:
    """The set of streams shared with one peer. The dialler numbers its streams even, the answerer odd."""

    def __init__(
        self, dialler: bool, counters: LinkCounters, scale: Scale = ONE_LINE, clock: LineClock | None = None
    ) -> None:
        self.counters = counters
        self.scale = scale
        self.clock = clock or LineClock()
        self.acknowledged = 0
        self._pulled = self._turns_taken = 0
        self._unacknowledged = Arrivals()
        self._interactive_turns: deque[Stream] = deque()
        self._next_number = 0 if dialler else 1
        self._streams: dict[int, Stream] = {}
        self._opened: deque[Stream] = deque()
        self._turns: deque[Stream] = deque()
        self._controls = bytearray()
        self._partial_header = b""
        self._data_number = self._data_left = 0

    @property
    def queued_bytes(self) -> int:
        unsent = sum(len(stream._unsent) for stream in self._streams.values())
        return unsent + self._pulled - self.acknowledged

    @property
    def has_records(self) -> bool:
        return bool(self._controls or self._turns or self._interactive_turns)

    @property
    def shared(self) -> bool:
        """Whether more than one stream may yet send."""
        sending = (
            each for each in self._streams.values() if each._end_offset is None and not each.only_reads
        )
        return len(self._streams) > 1 and len(list(islice(sending, 2))) > 1

    @property
    def wait_s(self) -> float:
        """The age of the oldest byte not yet acknowledged. A stalled reader's are left out."""
        unsent = (stream._arrivals for stream in self._streams.values() if stream._credit)
        times = (arrivals.oldest for arrivals in (self._unacknowledged, *unsent))
        return max((self.clock.seconds - time for time in times if time is not None), default=0.0)

    def acknowledge(self, offset: int) -> None:
        self.acknowledged = offset
        self._unacknowledged.leave(offset)

    def open(self, service: int) -> Stream:
        require_range("service", service, 0, 0xFFFF)
        if self._is_full(self._next_number, MAX_STREAMS):
            raise VadmuxError(f"the line carries at most {MAX_STREAMS} connections from each end")
        while self._next_number in self._streams:
            self._next_number += 2
        number, self._next_number = self._next_number, (self._next_number + 2) % _NUMBERS
        self._control(_Record.OPEN, number, service)
        stream = self._streams[number] = Stream(self, number, service)
        return stream

    def next_opened(self) -> Stream | None:
        return self._opened.popleft() if self._opened else None

    def abandon(self) -> None:
        """The peer is gone: reset every stream that is not complete in both directions."""
        for stream in list(self._streams.values()):
            if not stream._complete:
                stream._abandon()

    def pull(self, room: int, short_turns: bool = False) -> bytes:
        """The next records, for a packet with so much room. Interactive bytes never wait for bulk."""
        records = bytes(self._controls)
        self._controls.clear()
        self._pulled += len(records)
        shared, interactive = self.shared, False
        while self._interactive_turns and len(records) < room:
            stream, interactive = self._interactive_turns.popleft(), shared
            stream._interactive_at = self._turns_taken
            records += self._take_turn(stream, _INTERACTIVE_BYTES if shared else _LONE_TURN_BYTES)
        while self._turns and len(records) < room and not interactive:
            most = room - len(records) - _HEADER.size if shared or short_turns else _LONE_TURN_BYTES
            self._turns_taken += 1
            records += self._take_turn(self._turns.popleft(), max(most, self.scale.shortest_turn_bytes))
        return records

    def push(self, data: bytes) -> None:
        """Take the far end's records, cut anywhere."""
        data, at = self._partial_header + data, 0
        while len(data) - at >= (1 if self._data_left else _HEADER.size):
            if self._data_left:
                piece = data[at : at + self._data_left]
                self._deliver(piece)
                self._data_left -= len(piece)
                at += len(piece)
            else:
                word, value = _HEADER.unpack_from(data, at)
                self._take_record(word // _NUMBERS, word % _NUMBERS, value)
                at += _HEADER.size
        self._partial_header = data[at:]

    def _control(self, record: _Record, number: int, value: int = 0) -> None:
        self._controls += _HEADER.pack(record * _NUMBERS + number, value)

    def _is_full(self, number: int, limit: int) -> bool:
        """Whether the end that would open this stream may open no more."""
        self._streams = {key: stream for key, stream in self._streams.items() if not stream.finished}
        count = sum((key - number) % 2 == 0 for key in self._streams)
        return count >= limit or len(self._controls) >= _MAX_CONTROL_BYTES

    def _take_turn(self, stream: Stream, most_bytes: int) -> bytes:
        stream._has_turn = False
        if stream.was_reset:
            return b""
        data = stream._unsent[: min(stream._credit, most_bytes)]
        self._pulled += _HEADER.size + len(data)
        if (since := stream._arrivals.oldest) is None:
            stream._end_offset = self._pulled
            return _HEADER.pack(_Record.END * _NUMBERS + stream._number, 0)
        self._unacknowledged.add(self._pulled, since)
        del stream._unsent[: len(data)]
        stream._arrivals.leave(stream._written - len(stream._unsent))
        stream._note_turn(self._pulled)
        stream._credit -= len(data)
        stream._ask_for_turn()
        self.counters.bytes_sent += len(data)
        return _HEADER.pack(_Record.DATA * _NUMBERS + stream._number, len(data)) + data

    def _take_record(self, record: int, number: int, value: int) -> None:
        stream = self._streams.get(number)
        if record == _Record.DATA:
            self._data_number, self._data_left = number, value
        elif stream is None:
            if record == _Record.OPEN and (number - self._next_number) % 2:
                self._admit(number, value)
        elif record == _Record.GRANT:
            stream._credit += value
            stream._ask_for_turn()
        elif record == _Record.END:
            stream._far_ended = True
        elif record == _Record.RESET and not stream._complete:
            stream.far_reset_reason = value
            stream._abandon()

    def _admit(self, number: int, service: int) -> None:
        if len(self._opened) >= _MAX_ADMITTED:
            self._opened = deque(stream for stream in self._opened if not stream.was_reset)
        if not self._is_full(number, _MAX_ADMITTED):
            self._streams[number] = Stream(self, number, service)
            self._opened.append(self._streams[number])
        elif len(self._controls) < 2 * _MAX_CONTROL_BYTES:
            self._control(_Record.RESET, number)

    def _deliver(self, data: bytes) -> None:
        if (stream := self._streams.get(self._data_number)) is None:
            return
        if stream._far_ended or len(data) > stream._granted:
            stream.reset()
            return
        stream._granted -= len(data)
        stream._unread += data
        self.counters.bytes_delivered += len(data)
