"""Messages and files between web consoles, with no I/O. Each has a stream: a line of JSON, then the bytes."""

import itertools
import json
import unicodedata
from dataclasses import dataclass, field
from typing import Literal

from vadmux.data.datalink import DataLink
from vadmux.data.streams import Stream
from vadmux.errors import VadmuxError

SERVICE = 1
MAX_FILE_BYTES = 1_000_000
MAX_MESSAGE_BYTES = 2_000
MAX_NAME_LETTERS = 200
MAX_UNDER_WAY = 8
MAX_KEPT = 16
_MAX_HEADER_BYTES = 12 * MAX_NAME_LETTERS + 100
_HIDDEN_CATEGORIES = ("Cc", "Cf", "Cs", "Zl", "Zp")
# The two joiners and Mongolian's vowel separator are part of the spelling of words, and of emoji.
_JOINERS = "\u200c\u200d\u180e"
# The reason that goes with a stream's reset. Releases before 0.5 neither send nor read it.
_CANCELLED = 1


@dataclass
class Transfer:
    """A file, or a message if it has no name.

    It is "unconfirmed" if all of it was sent, but the far end was lost before its receipt came.
    """

    number: int
    stream: Stream
    name: str | None = None
    size: int | None = None
    content: bytearray = field(default_factory=bytearray)
    state: Literal["moving", "complete", "failed", "cancelled", "unconfirmed"] = "moving"
    seconds_down: float = 0.0
    header_bytes: int = 0

    @property
    def shown_name(self) -> str | None:
        """With a code in place of each character that is invisible or that reorders its neighbours."""
        return self.name and "".join(
            f"[U+{ord(letter):04X}]"
            if unicodedata.category(letter) in _HIDDEN_CATEGORIES and letter not in _JOINERS
            else letter
            for letter in self.name
        )

    @property
    def can_cancel(self) -> bool:
        """Once all of it has been sent, a reset would come after it, and it would still arrive."""
        return self.state == "moving" and not self.stream.end_sent

    @property
    def cancelled_by_far_end(self) -> bool:
        return self.stream.far_reset_reason == _CANCELLED

    def reset(self, cancelled: bool = False) -> None:
        """Give it up, or note that its stream was reset."""
        self.stream.reset(_CANCELLED if cancelled else 0)
        if cancelled or self.cancelled_by_far_end:
            self.state = "cancelled"
        elif self.stream.end_sent and self.stream.far_reset_reason is None:
            self.state = "unconfirmed"
        else:
            self.state = "failed"
        # A message's text stays, so that its row says which it was.
        del self.content[MAX_MESSAGE_BYTES if self.name is None else 0 :]


def _check(name: object, size: object) -> None:
    if not (name is None or (isinstance(name, str) and 0 < len(name) <= MAX_NAME_LETTERS)):
        raise VadmuxError(f"a file's name has 1 to {MAX_NAME_LETTERS} letters")
    what, limit = ("message", MAX_MESSAGE_BYTES) if name is None else ("file", MAX_FILE_BYTES)
    if not (isinstance(size, int) and 0 <= size <= limit):
        raise VadmuxError(f"a {what} has at most {limit:,} bytes")


class Transfers:
    """The console's service for files and messages. It keeps the latest each way, in memory."""

    def __init__(self, data: DataLink) -> None:
        self.sent: list[Transfer] = []
        self.received: list[Transfer] = []
        self._data = data
        self._numbers = itertools.count(1)
        self._unsent: dict[int, memoryview] = {}

    @property
    def under_way(self) -> list[Transfer]:
        return _moving(self.sent) + _moving(self.received)

    def send(self, content: bytes, name: str | None) -> Transfer:
        _check(name, len(content))
        if len(_moving(self.sent)) >= MAX_UNDER_WAY:
            raise VadmuxError(f"{MAX_UNDER_WAY} transfers are under way; wait for one to finish")
        transfer = Transfer(next(self._numbers), self._data.open(SERVICE), name, len(content))
        if name is None:
            transfer.content += content
        header = json.dumps({"name": name, "size": len(content)}).encode()
        transfer.header_bytes = len(header) + 1
        self._unsent[transfer.number] = memoryview(header + b"\n" + content)
        _keep(self.sent, transfer)
        return transfer

    def cancel(self, transfers: list[Transfer], number: int) -> bool:
        """Abandon one of `sent` or `received`, if it is still under way."""
        for transfer in _moving(transfers):
            if transfer.number == number:
                if not transfer.can_cancel:
                    raise VadmuxError("all of it has been sent, so it cannot be called back")
                transfer.reset(cancelled=True)
                self._unsent.pop(number, None)
                return True
        return False

    def take(self, stream: Stream) -> None:
        if len(_moving(self.received)) >= MAX_UNDER_WAY:
            stream.reset()
        else:
            stream.only_reads = True
            _keep(self.received, Transfer(next(self._numbers), stream))

    def pump(self) -> None:
        for transfer in self.sent:
            if transfer.number in self._unsent:
                self._write(transfer)
        for transfer in _moving(self.received):
            try:
                self._read(transfer)
            except (ValueError, TypeError, KeyError, RecursionError):
                transfer.reset()

    def _write(self, transfer: Transfer) -> None:
        stream, unsent = transfer.stream, self._unsent[transfer.number]
        self._unsent[transfer.number] = unsent[stream.write(bytes(unsent[: stream.room])) :]
        if not unsent:
            stream.end()
        if stream.was_reset:
            transfer.reset()
        elif stream.finished:
            transfer.state = "complete"
        if transfer.state != "moving":
            del self._unsent[transfer.number]

    def _read(self, transfer: Transfer) -> None:
        stream = transfer.stream
        transfer.content += stream.read()
        if transfer.size is None and b"\n" in transfer.content:
            line, _, transfer.content = transfer.content.partition(b"\n")
            header = json.loads(line)
            _check(header["name"], header["size"])
            transfer.name, transfer.size = header["name"], header["size"]
        limit = _MAX_HEADER_BYTES if transfer.size is None else transfer.size
        if stream.at_end and len(transfer.content) == transfer.size:
            stream.end()  # the sender takes this as its receipt
            transfer.state = "complete"
        elif stream.at_end or stream.was_reset or len(transfer.content) > limit:
            transfer.reset()


def _moving(transfers: list[Transfer]) -> list[Transfer]:
    return [transfer for transfer in transfers if transfer.state == "moving"]


def _keep(transfers: list[Transfer], transfer: Transfer) -> None:
    transfers.append(transfer)
    if len(transfers) > MAX_KEPT:
        transfers.remove(next(old for old in transfers if old.state != "moving"))
