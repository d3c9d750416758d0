"""The state machines of SIP's transactions (RFC 3261 section 17, as RFC 6026 corrects it).

There are four: client and server, for INVITE and for other methods. INVITE differs because a person takes
long to answer, so its final response is acknowledged. The ACK of a failure belongs to the transaction. The
ACK of a 2xx does not: a proxy may have forked the INVITE, and each phone that answers needs its own. So every
2xx is passed up, even after a failure or a timeout, and the dialog repeats its own.

Each machine is a table. For each state it has the timers that run there, and for each event the next state
and what to do. An event that a state does not list is ignored.
"""

import math
from collections.abc import Mapping
from enum import Enum, Flag, auto
from typing import NamedTuple, TypeAlias

# The round trip, the longest interval between repeats, and the longest life of a message in the network.
T1, T2, T4 = 0.5, 4.0, 5.0
TIMEOUT_S = 64 * T1
# The RFC lets an INVITE proceed for ever. This is a proxy's timer C, which must exceed three minutes.
_PROCEEDING_S = 240.0


class State(Enum):
    """The states of a transaction, by the RFC's names. ABANDONED is ours, for an INVITE that was given up."""

    CALLING = auto()
    TRYING = auto()
    PROCEEDING = auto()
    ACCEPTED = auto()
    COMPLETED = auto()
    CONFIRMED = auto()
    ABANDONED = auto()
    TERMINATED = auto()


class Event(Enum):
    """What moves a transaction. A response comes from the network to a client, and from above to a server."""

    PROVISIONAL = auto()
    SUCCESS = auto()
    FAILURE = auto()
    REPEATED_REQUEST = auto()
    ACK = auto()
    TIMEOUT = auto()
    TRANSPORT_ERROR = auto()


class Do(Flag):
    """What a transaction does at an event."""

    NOTHING = 0
    SEND = auto()  # a server's latest response
    SEND_ACK = auto()
    SEND_CANCEL = auto()
    PASS_UP = auto()  # the response; after a timeout 408, and after a transport error 503


class Row(NamedTuple):
    """One state of a machine.

    Over UDP it repeats its message at intervals that double up to `repeat_up_to_s`. A state that `lingers`
    is there only to absorb repeats, so over TCP it times out at once.
    """

    events: Mapping[Event, tuple[State, Do]]
    timeout_s: float | None = None
    repeat_up_to_s: float | None = None
    lingers: bool = False


Machine: TypeAlias = Mapping[State, Row]

_ENDS = {Event.TIMEOUT: (State.TERMINATED, Do.NOTHING)}
_UNANSWERED = {
    Event.PROVISIONAL: (State.PROCEEDING, Do.PASS_UP),
    Event.TIMEOUT: (State.TERMINATED, Do.PASS_UP),
    Event.TRANSPORT_ERROR: (State.TERMINATED, Do.PASS_UP),
}
_INVITING = _UNANSWERED | {
    Event.TIMEOUT: (State.ABANDONED, Do.PASS_UP),
    Event.TRANSPORT_ERROR: (State.ABANDONED, Do.PASS_UP),
    Event.SUCCESS: (State.ACCEPTED, Do.PASS_UP),
    Event.FAILURE: (State.COMPLETED, Do.SEND_ACK | Do.PASS_UP),
}
_ASKING = _UNANSWERED | {
    Event.SUCCESS: (State.COMPLETED, Do.PASS_UP),
    Event.FAILURE: (State.COMPLETED, Do.PASS_UP),
}
_RESPONDING = {
    Event.PROVISIONAL: (State.PROCEEDING, Do.SEND),
    Event.SUCCESS: (State.COMPLETED, Do.SEND),
    Event.FAILURE: (State.COMPLETED, Do.SEND),
}

# The remarks give the RFC's letters for the timers.
INVITE_CLIENT: Machine = {
    State.CALLING: Row(_INVITING, TIMEOUT_S, repeat_up_to_s=math.inf),  # B, A
    State.PROCEEDING: Row(_INVITING, _PROCEEDING_S),
    State.ACCEPTED: Row(_ENDS | {Event.SUCCESS: (State.ACCEPTED, Do.PASS_UP)}, TIMEOUT_S),  # M
    State.COMPLETED: Row(
        _ENDS | {Event.SUCCESS: (State.COMPLETED, Do.PASS_UP), Event.FAILURE: (State.COMPLETED, Do.SEND_ACK)},
        TIMEOUT_S,  # D
    ),
    State.ABANDONED: Row(
        _ENDS
        | {
            Event.PROVISIONAL: (State.ABANDONED, Do.SEND_CANCEL),
            Event.SUCCESS: (State.ABANDONED, Do.PASS_UP),
            Event.FAILURE: (State.ABANDONED, Do.SEND_ACK),
        },
        TIMEOUT_S,
    ),
}
NON_INVITE_CLIENT: Machine = {
    State.TRYING: Row(_ASKING, TIMEOUT_S, repeat_up_to_s=T2),  # F, E
    State.PROCEEDING: Row(_ASKING, TIMEOUT_S, repeat_up_to_s=T2),
    State.COMPLETED: Row(_ENDS, T4, lingers=True),  # K
}
INVITE_SERVER: Machine = {
    State.PROCEEDING: Row(
        _RESPONDING
        | {Event.SUCCESS: (State.ACCEPTED, Do.SEND), Event.REPEATED_REQUEST: (State.PROCEEDING, Do.SEND)}
    ),
    State.ACCEPTED: Row(
        _ENDS | {Event.SUCCESS: (State.ACCEPTED, Do.SEND), Event.REPEATED_REQUEST: (State.ACCEPTED, Do.SEND)},
        TIMEOUT_S,  # L
    ),
    State.COMPLETED: Row(
        _ENDS
        | {Event.REPEATED_REQUEST: (State.COMPLETED, Do.SEND), Event.ACK: (State.CONFIRMED, Do.NOTHING)},
        TIMEOUT_S,  # H
        repeat_up_to_s=T2,  # G
    ),
    State.CONFIRMED: Row(_ENDS, T4, lingers=True),  # I
}
NON_INVITE_SERVER: Machine = {
    State.TRYING: Row(_ENDS | _RESPONDING, 2 * TIMEOUT_S),
    State.PROCEEDING: Row(
        _ENDS | _RESPONDING | {Event.REPEATED_REQUEST: (State.PROCEEDING, Do.SEND)}, TIMEOUT_S
    ),
    State.COMPLETED: Row(
        _ENDS | {Event.REPEATED_REQUEST: (State.COMPLETED, Do.SEND)}, TIMEOUT_S, lingers=True
    ),  # J
}
