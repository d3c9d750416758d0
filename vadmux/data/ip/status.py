"""The datagram channel's status messages, which find a far end that carries IP, and time the round trip."""

import struct

from vadmux.data.channel import LinkState
from vadmux.data.ip.counters import FarEnd

_STATUS = struct.Struct(">BBH")
# Requests are numbered from 1, since 0 stands for none.
_NUMBERS = 255
# The gaps between requests: while the far end has not answered, and while packets flow.
_FIRST_GAP_S, _LONGEST_GAP_S, _BUSY_GAP_S = 0.5, 30.0, 5.0
# The far end lacks the service if it has not answered in this long, and this many slots each way.
_ABSENT_S, _ABSENT_SLOTS = 8.0, 100
_FIRST_ROUND_TRIP_S, _LONGEST_ROUND_TRIP_S, _SMOOTHING = 0.6, 3.0, 0.25


class StatusExchange:
    """One end's side of the status messages.

    Each has the number of a request or 0, the number of the request that it answers or 0, and the serial of
    the sender's next piece.
    """

    def __init__(self, link: LinkState) -> None:
        self.is_present = False
        self.round_trip_s = _FIRST_ROUND_TRIP_S
        # Whether a piece has passed either way since the last request.
        self.is_busy = False
        self._clock, self._timer = link.clock, link.timer
        self._requested_at: dict[int, float] = {}
        self._number = self._to_answer = 0
        self._request_at, self._gap_s = 0.0, _FIRST_GAP_S
        self._first_request: tuple[float, tuple[int, int]] | None = None
        self._is_timed = False

    @property
    def far_end(self) -> FarEnd:
        if self.is_present:
            return "present"
        if self._first_request:
            seconds, slots = self._first_request
            if self._clock.seconds - seconds > _ABSENT_S and self._timer.waited_since(slots) > _ABSENT_SLOTS:
                return "absent"
        return "unknown"

    @property
    def is_due(self) -> bool:
        return bool(self._to_answer) or self._request_is_due

    def write(self, next_serial: int) -> bytes:
        request, now = 0, self._clock.seconds
        if self._request_is_due:
            request = self._number = self._number % _NUMBERS + 1
            self._requested_at[request], self.is_busy = now, False
            self._first_request = self._first_request or (now, self._timer.now())
            self._request_at = now + (_BUSY_GAP_S if self.is_present else self._gap_s)
            self._gap_s = min(1.3 * self._gap_s, _LONGEST_GAP_S)
        answer, self._to_answer = self._to_answer, 0
        return _STATUS.pack(request, answer, next_serial)

    def read(self, body: bytes) -> int | None:
        """Returns the serial of the far end's next piece."""
        if len(body) < _STATUS.size:
            return None
        request, answer, next_serial = _STATUS.unpack_from(body)
        self._to_answer = request or self._to_answer
        if (requested_at := self._requested_at.pop(answer, None)) is not None:
            sample = min(self._clock.seconds - requested_at, _LONGEST_ROUND_TRIP_S)
            self.round_trip_s += (sample - self.round_trip_s) * (_SMOOTHING if self._is_timed else 1)
            self._is_timed = True
        return int(next_serial)

    @property
    def _request_is_due(self) -> bool:
        return (self.is_busy or not self.is_present) and self._clock.seconds >= self._request_at
