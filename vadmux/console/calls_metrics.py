"""The metrics of calls that come and go. None has a series for each call."""

import math
from collections import Counter
from collections.abc import Iterator

from prometheus_client.core import Metric

from vadmux.console.families import by, counter, gauge, histogram
from vadmux.signalling.calls import SETUP_BOUNDS_S, CallsStats, LogStats
from vadmux.signalling.control import CallControl

_NO_CALLS = CallControl(0, dialler=True, give_up_s=0).stats()


def calls_metrics(given: CallsStats | None) -> Iterator[Metric]:
    """A node that takes no calls counts none. A gauge that has no meaning for it is NaN."""
    calls = given or _NO_CALLS
    counts = Counter(call.state for call in calls.calls)
    states = {state: counts[state] for state in ("calling", "ringing", "answered")}
    yield by("state", "calls", "Calls under way.", states, gauge=True)
    yield counter("calls_answered", "Calls that were answered.", calls.answered)
    yield by("cause", "calls_refused", "Calls that a node at either end would not take.", calls.refused)
    yield by("cause", "calls_ended", "All other calls that have ended.", calls.ended)
    setups = SETUP_BOUNDS_S, calls.setup_counts, calls.setup_s
    yield histogram("calls_setup_seconds", "From an INVITE here until the far phone rings.", *setups)
    free = given.free_channels if given else None
    for name, text, value in (
        ("calls_free_channels", "Channels that a new call could take.", free),
        ("calls_most_talkers", "Talkers that fit within the limit on freeze-out.", calls.most_talkers),
        ("sip_registered", "1 while the PBX has this node's registration.", calls.registered),
    ):
        yield gauge(name, text, math.nan if value is None else value)
    yield gauge("sip_phones", "Phones that are registered with this node.", calls.phones)
    yield gauge("sip_connections", "SIP connections, over TCP and TLS.", calls.connections)
    held = sum(call.held_here or call.held_there for call in calls.calls)
    yield gauge("calls_held", "Answered calls that are on hold, at either end.", held)
    log = calls.log or LogStats(None, 0, 0)
    yield gauge("call_log_failed", "1 while the call log cannot be written.", bool(log.failure))
    yield gauge("call_log_waiting_lines", "Lines that are not yet in the call log.", log.waiting)
    yield counter("call_log_lost_lines", "Lines that went to the node's own log instead.", log.lost)
