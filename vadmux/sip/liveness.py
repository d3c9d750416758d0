"""Whether a call's phone is still there. Its BYE may have been lost, or it may have been switched off.

after                                             the phone is sent
QUIET_S with no audio and no SIP                  OPTIONS
OPTIONS_S more with no reply                      a re-INVITE, since some phones ignore OPTIONS
UNCONFIRMED_S with only replies to OPTIONS        a re-INVITE, since some reply for a call that they forgot
REINVITE_S more with no sign of the call          BYE
"""

from collections.abc import Callable

from vadmux.sip.context import KEEP_ALIVE_S
from vadmux.sip.messages import Response
from vadmux.sip.requests import Requests
from vadmux.sip.timers import Clock, Timer

QUIET_S, OPTIONS_S, UNCONFIRMED_S, REINVITE_S = 30, 8, 300, 16
# These say that the dialog is gone (RFC 3261 section 12.2.1.2).
DIALOG_GONE = 408, 481
# A proxy gives these for a phone that it cannot reach. 477 is Kamailio's own.
_UNREACHABLE = 404, 410, 477, 480, 502, 503, 504, 604


class Liveness:
    """The probes of one answered call, and the keep-alives for its phone's NAT."""

    def __init__(
        self, clock: Clock, requests: Requests, reinvite: Callable[[], None], give_up: Callable[[], None]
    ) -> None:
        self._requests, self._reinvite, self._give_up = requests, reinvite, give_up
        self._quiet, self._unconfirmed, self._keep_alive = Timer(clock), Timer(clock), Timer(clock)
        self._is_stopped = False
        self._keep_alive.start(KEEP_ALIVE_S, self._keep_nat_open)
        self.confirm()

    def confirm(self) -> None:
        """Audio or a request has shown that the phone still has the call."""
        self._quiet.start(QUIET_S, self._probe)
        self._unconfirmed.start(UNCONFIRMED_S, self._insist)

    def take_reinvite_outcome(self, response: Response) -> None:
        if response.status not in _UNREACHABLE:
            self.confirm()

    def stop(self) -> None:
        self._is_stopped = True
        for timer in self._quiet, self._unconfirmed, self._keep_alive:
            timer.stop()

    def _probe(self) -> None:
        self._quiet.start(OPTIONS_S, self._insist)
        self._requests.send("OPTIONS", self._take_options_response)

    def _insist(self) -> None:
        self._quiet.stop()
        self._unconfirmed.start(REINVITE_S, self._give_up)
        self._reinvite()

    def _keep_nat_open(self) -> None:
        """Without this, a BYE could not get back through the phone's NAT. It need not be answered."""
        self._keep_alive.start(KEEP_ALIVE_S, self._keep_nat_open)
        if self._requests.through_nat:
            self._requests.send("OPTIONS", self._take_options_response)

    def _take_options_response(self, response: Response) -> None:
        is_reply = response.status >= 200 and response.status not in (*DIALOG_GONE, *_UNREACHABLE)
        if is_reply and not self._is_stopped:
            self._quiet.start(QUIET_S, self._probe)
