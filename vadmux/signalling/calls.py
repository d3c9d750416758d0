"""Calls, what happens to them, and how they are counted."""

import re
import unicodedata
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

TEXT_BYTES = 64
SETUP_BOUNDS_S = (0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.0, 5.0)
# None of these means anything in a SIP address.
_NOT_IN_A_NUMBER = re.compile(r"[^A-Za-z0-9+*#._~!'()=-]")
_TAMED = str.maketrans({'"': "'", "\\": "/", "<": "(", ">": ")"})


class Cause(StrEnum):
    """Why a call was refused or ended. The line carries its place in this list, so new ones go last."""

    NO_CHANNEL = auto()
    NOT_ADMITTED = auto()
    NO_LINE = auto()
    NO_PEER = auto()
    TOO_MANY = auto()
    FORBIDDEN = auto()
    UNSUPPORTED = auto()
    HUNG_UP = auto()
    CANCELLED = auto()
    REJECTED = auto()
    NO_ANSWER = auto()
    VANISHED = auto()
    NO_MEDIA = auto()
    LINE_DOWN = auto()
    RESTART = auto()
    SHUTDOWN = auto()
    OPERATOR = auto()
    OVERLOADED = auto()
    DRAINING = auto()


# These causes mean that a node, at either end, would not take the call.
REFUSALS = (*tuple(Cause)[: tuple(Cause).index(Cause.HUNG_UP)], Cause.OVERLOADED, Cause.DRAINING)


def is_number(text: str) -> bool:
    return len(text) <= TEXT_BYTES and not _NOT_IN_A_NUMBER.search(text)


def plain_name(text: str) -> str:
    """One line, with nothing that could end a quoted string or begin an address."""
    shown = "".join(" " if unicodedata.category(letter)[0] in "CZ" else letter for letter in text)
    return " ".join(shown.translate(_TAMED).split()).encode()[:TEXT_BYTES].decode(errors="ignore").strip()


class Parties(NamedTuple):
    """The called number, and the caller's number and display name."""

    called: str = ""
    caller: str = ""
    name: str = ""

    def plain(self) -> "Parties":
        """Safe in any header. A number that would be changed is not dialled: check `is_number` first."""
        called, caller = (_NOT_IN_A_NUMBER.sub("", each)[:TEXT_BYTES] for each in self[:2])
        return Parties(called, caller, plain_name(self.name))


@dataclass(eq=False)
class Call:
    """One call, as one end of the line knows it.

    It is `outgoing` at the node where it enters the line. Times are the call control's, in seconds.
    """

    id: int
    outgoing: bool
    parties: Parties
    hops: int
    began_s: float
    # The gateway's number for the call's SIP dialog.
    leg: int | None = None
    channel: int | None = None
    alerted_s: float | None = None
    answered_s: float | None = None
    ended_s: float | None = None
    cause: Cause | None = None
    # The SIP status for a caller who has had no answer.
    status: int | None = None
    progress: set[tuple[int, bool]] = field(default_factory=set)
    # Whether it is synthetic. It is for those who list calls: call control treats all alike.
    made_up: bool = False
    # Whether the callee must not be shown who calls. At the callee's node, `parties` then has no caller.
    withheld: bool = False
    # Whether the phone at this end, or the far one, has it on hold and both nodes know.
    held_here: bool = False
    held_there: bool = False

    @property
    def direction(self) -> str:
        return "outgoing" if self.outgoing else "incoming"

    @property
    def state(self) -> str:
        if self.cause:
            return "ended"
        return (
            "answered" if self.answered_s is not None else "calling" if self.alerted_s is None else "ringing"
        )


class Step(Enum):
    """What can happen to a call."""

    SEIZED = auto()  # it has a channel; after glare, another
    PROCEEDING = auto()  # the far end has seized it too, so all that the channel had before has now arrived
    OFFERED = auto()  # the far end asks this one to call its peer
    PROGRESS = auto()  # the far phone rings, or plays something
    ANSWERED = auto()  # the far phone has answered
    HELD = auto()  # the far phone has put it on hold, or has resumed it
    ENDED = auto()  # once for every call, refused or not, whoever ended it


class CallEvent(NamedTuple):
    """One step of a call, as watchers are told of it. `status` is a SIP status.

    An offer's `parties` has the caller even if that is withheld.
    """

    step: Step
    call: Call
    status: int = 0
    early_media: bool = False
    parties: Parties | None = None


class LogStats(NamedTuple):
    """The state of the call log: why it cannot be written now, and the lines waiting and given up."""

    failure: str | None
    waiting: int
    lost: int


@dataclass(frozen=True)
class CallsStats:
    """A snapshot of one end's calls and their counters.

    Every call so far is in just one of `calls`, `refused` and `ended`, the last two by cause.
    A channel that is neither free nor in a call waits for the far end to clear it. Set-up time runs from an
    outgoing call's start to the far phone's first ringing or answer; `setup_counts` is by SETUP_BOUNDS_S,
    and beyond. `registered` is None if the node does not register, and `phones` is how many have registered
    with it. `connections` counts SIP's, on TCP and TLS. With a limit on freeze-out,
    `most_talkers` is how many it admits at the `activity` that it has measured.
    """

    ready: bool
    registered: bool | None
    now_s: float
    free_channels: int
    calls: tuple[Call, ...]
    answered: int
    refused: dict[str, int]
    ended: dict[str, int]
    setup_counts: tuple[int, ...]
    setup_s: float
    most_talkers: int | None = None
    activity: float | None = None
    log: LogStats | None = None
    phones: int = 0
    connections: int = 0
