"""Challenging the phones of `sip_users`. Nothing is kept for a phone until it has proved its password."""

import hmac
import logging
import secrets
from collections.abc import Callable, Hashable, Mapping

from vadmux.signalling.calls import TEXT_BYTES, Cause
from vadmux.sip.context import Context
from vadmux.sip.digest import digests_in, response_for
from vadmux.sip.messages import Request
from vadmux.sip.statuses import SipFailure, warning
from vadmux.sip.timers import RateLimit

log = logging.getLogger(__name__)

REALM = "vadmux"
# A host gets so many wrong guesses at one user's password, and then one in each GUESS_S.
FREE_GUESSES, GUESS_S = 5, 30
# These bound the guesses of one host at all users, and of all hosts at one user.
_FREE_GUESSES_IN_ALL, _GUESS_IN_ALL_S = 30, 5
_NONCE_S, _MOST_NONCES = 300, 8192


class Authenticator:
    """The checker of phones' digest credentials.

    `is_registered` says whether a user has registered from a host. Others' guesses never lock that pair out.
    """

    def __init__(self, context: Context, is_registered: Callable[[str, str], bool]) -> None:
        self._context, self._is_registered, self._secret = context, is_registered, secrets.token_bytes(16)
        self._guesses = RateLimit(context.clock, 1 / GUESS_S, FREE_GUESSES)
        self._all_guesses = RateLimit(context.clock, 1 / _GUESS_IN_ALL_S, _FREE_GUESSES_IN_ALL)
        self._warnings = RateLimit(context.clock, 1 / 10, 10)
        # The last count of each nonce that has been used, so that a recorded request cannot be replayed.
        self._counts: dict[str, str] = {}
        self._oldest_s = 0

    def login_of(self, request: Request, host: str) -> str:
        """The user whose password the request proves. Raises SipFailure, with a challenge if one is due."""
        given = [
            each for name in ("Authorization", "Proxy-Authorization") for each in digests_in(request, name)
        ]
        fields = next((each for each in given if each["realm"] == REALM), None)
        if not fields or not self._is_ours(fields["nonce"], host):
            raise self._challenge(host, stale=bool(fields))
        # Some phones log in as user@domain.
        user = fields.get("username", "").partition("@")[0][: TEXT_BYTES + 1]
        self._check_password(request, fields, user, host)
        if not self._use(fields):
            raise self._challenge(host, stale=True)
        return user

    def _check_password(self, request: Request, fields: Mapping[str, str], user: str, host: str) -> None:
        """A wrong user gets the same answer as a wrong password."""
        limits: list[tuple[RateLimit, Hashable]] = [(self._guesses, (user, host))]
        if not self._is_registered(user, host):
            limits += [(self._all_guesses, ("host", host)), (self._all_guesses, ("user", user))]
        if any(limit.is_spent(key) for limit, key in limits):
            too_many = warning("too many wrong passwords")
            raise SipFailure(503, ("Retry-After", str(GUESS_S)), too_many, cause=Cause.FORBIDDEN)
        password = (self._context.settings.users or {}).get(user)
        expected = response_for(fields, password or "", request)
        if password and hmac.compare_digest(expected.encode(), fields.get("response", "").lower().encode()):
            return
        for limit, key in limits:
            limit.allows(key)
        if self._warnings.allows():
            log.warning(
                "refusing SIP from %s: %s %r", host, "wrong password for" if password else "no user", user
            )
        raise SipFailure(403, warning("wrong user or password"), cause=Cause.FORBIDDEN)

    def _challenge(self, host: str, stale: bool) -> SipFailure:
        """It offers only MD5, since many phones fail at the sight of any other algorithm."""
        nonce = self._signed(f"{int(self._context.clock.now_s)}.{secrets.token_hex(6)}", host)
        fields = f'realm="{REALM}", nonce="{nonce}", algorithm=MD5, qop="auth"' + (
            ", stale=true" if stale else ""
        )
        return SipFailure(401, ("WWW-Authenticate", f"Digest {fields}"))

    def _signed(self, text: str, host: str) -> str:
        return f"{text}.{hmac.digest(self._secret, f'{text} {host}'.encode(), 'sha256')[:12].hex()}"

    def _is_ours(self, nonce: str, host: str) -> bool:
        """Whether it was made here, lately, and for that host."""
        if not hmac.compare_digest(nonce.encode(), self._signed(nonce.rpartition(".")[0], host).encode()):
            return False
        return _made_s(nonce) >= max(self._context.clock.now_s - _NONCE_S, self._oldest_s)

    def _use(self, fields: Mapping[str, str]) -> bool:
        """False for a replay. With no qop there is no count, so the nonce is good once."""
        nonce, count = (
            fields["nonce"],
            fields.get("nc", "").lower().zfill(8)[:8] if fields.get("qop") else "0",
        )
        if count <= self._counts.get(nonce, ""):
            return False
        self._counts[nonce] = count
        if len(self._counts) > _MOST_NONCES:
            del self._counts[forgotten := next(iter(self._counts))]
            self._oldest_s = max(self._oldest_s, _made_s(forgotten) + 1)
        return True


def _made_s(nonce: str) -> int:
    return int(nonce.partition(".")[0])
