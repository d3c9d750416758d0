"""The node's login at its peer. Providers ban a host that keeps trying a wrong password, so it backs off."""

import logging
from dataclasses import dataclass

from vadmux.errors import setting
from vadmux.sip.digest import digests_in, response_for
from vadmux.sip.fields import quoted
from vadmux.sip.identity import number_in
from vadmux.sip.messages import Header, Request, Response, new_token
from vadmux.sip.settings import SipSettings
from vadmux.sip.timers import Clock, RateLimit

log = logging.getLogger(__name__)

CHALLENGE_STATUSES = 401, 407
FIRST_PAUSE_S, LONGEST_PAUSE_S = 60, 1800
_ANSWERING = {"WWW-Authenticate": "Authorization", "Proxy-Authenticate": "Proxy-Authorization"}
# A proxy and then the callee may each challenge, and a nonce may have gone stale.
_MOST_CHALLENGES = 4
_REFUSED_CALLS_BEFORE_PAUSE = 2
# A call that fails in one of these ways has got past the check of its password.
_OF_THE_CALLEE = 480, 486, 600, 603
_TOKEN_FIELDS = "algorithm", "qop", "nc"


class Account:
    """The credentials that answer the peer's challenges, and the record of their refusals."""

    def __init__(self, settings: SipSettings, clock: Clock) -> None:
        self.password = settings.password
        self._login = settings.auth_user or settings.user or settings.from_user
        self._from_user, self._clock = settings.from_user, clock
        self._refusals, self._paused_until_s = 0, 0.0
        self._has_worked = False
        self._warnings = RateLimit(clock, 1 / 60)

    @property
    def is_paused(self) -> bool:
        """Whether new calls must not try the password yet."""
        return self._clock.now_s < self._paused_until_s

    def login_for(self, request: Request) -> str:
        """With no account named, it is the caller's number."""
        return self._login or number_in(request.from_address.uri)

    def note_response(self, request: Request, response: Response) -> None:
        """Learn from a response, other than a challenge, to a request that had the password.

        Some peers answer a wrong password with 403. Once the password has worked, that is a barred number.
        """
        if response.status == 403:
            if request.begins_a_call and not self._has_worked:
                self.note_unmet(request, tried=True)
        elif 100 < response.status < 300 or response.status in _OF_THE_CALLEE:
            self._refusals, self._paused_until_s, self._has_worked = 0, 0.0, True

    def note_unmet(self, invite: Request, tried: bool) -> None:
        """A call has failed for its login. Say why, and pause if that goes on."""
        if tried:
            self._refusals += 1
            if (beyond := self._refusals - _REFUSED_CALLS_BEFORE_PAUSE) >= 0:
                self._paused_until_s = self._clock.now_s + min(
                    FIRST_PAUSE_S << min(beyond, 8), LONGEST_PAUSE_S
                )
            why = f"it refused the password of {self.login_for(invite)}"
            if not self._from_user:
                why += f", or wants the account in From ({setting('sip_from_user')})"
        elif not self.password:
            why = "it asks for a password, and none was given"
        elif self.is_paused:
            left_s = self._paused_until_s - self._clock.now_s
            why = f"the password was refused, and is not tried again for {left_s:.0f} s"
        else:
            why = "its challenge is of a kind that is not supported"
        if self._warnings.allows():
            log.warning("cannot call the peer: %s", why)


@dataclass
class _Challenge:
    fields: dict[str, str]
    uses: int = 0


class Credentials:
    """The challenges that one request has met, on all its attempts."""

    def __init__(self, account: Account) -> None:
        self._account, self._taken = account, 0
        self._challenges: dict[tuple[str, str], _Challenge] = {}

    @property
    def were_sent(self) -> bool:
        return bool(self._challenges)

    def take(self, response: Response) -> bool:
        """Whether to try again. Credentials that were refused are not repeated (RFC 3261 section 22.1)."""
        if response.status not in CHALLENGE_STATUSES or not self._account.password:
            return False
        # A realm may offer several algorithms, and puts the one that it prefers first.
        offered: dict[tuple[str, str], dict[str, str]] = {}
        for asking, answering in _ANSWERING.items():
            for fields in digests_in(response, asking):
                offered.setdefault((answering, fields["realm"]), fields)
        self._taken += 1
        refused = any(
            key in self._challenges and fields.get("stale", "").lower() != "true"
            for key, fields in offered.items()
        )
        if refused or not 0 < len(offered) <= _MOST_CHALLENGES or self._taken > _MOST_CHALLENGES:
            return False
        self._challenges |= {key: _Challenge(fields) for key, fields in offered.items()}
        return True

    def headers_for(self, request: Request) -> list[Header]:
        return [(name, self._answer(challenge, request)) for (name, _), challenge in self._challenges.items()]

    def _answer(self, challenge: _Challenge, request: Request) -> str:
        challenge.uses += 1
        given = challenge.fields
        fields = {"username": self._account.login_for(request), "uri": request.target}
        fields |= {name: given[name] for name in ("realm", "nonce", "opaque", "algorithm") if name in given}
        offered = given.get("qop", "").lower().replace(",", " ").split()
        if qop := next((each for each in ("auth", "auth-int") if each in offered), None):
            fields |= {"qop": qop, "nc": f"{challenge.uses:08x}", "cnonce": new_token()}
        fields["response"] = response_for(fields, self._account.password, request)
        written = (
            f"{name}={value if name in _TOKEN_FIELDS else quoted(value)}" for name, value in fields.items()
        )
        return f"Digest {', '.join(written)}"
