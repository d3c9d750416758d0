"""How a trunk's talkers share its bearers: the settings, and what a user's own policy sees and may answer."""

import itertools
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.limits import MAX_WAIT_MS
from vadmux.plugins import Plugin, class_of, copier, is_plugin, load_plugin, plugin_failure, suggestion
from vadmux.trunk.plan import PERIOD_MS
from vadmux.units import Array, Flags

FIFO, FAINTEST = BUILT_IN = "fifo", "faintest"


@dataclass(frozen=True)
class Sharing:
    """Who goes without a bearer when there are too few, and how long a talkspurt may wait for one.

    `policy` is "fifo", "faintest", or else "module:Class" or a Plugin, for a subclass of Policy.
    `max_wait_ms` is from 0 to 2,000, and is rounded down to whole periods of 10 ms.
    """

    policy: str = FIFO
    max_wait_ms: float = 0

    def __post_init__(self) -> None:
        if isinstance(self.max_wait_ms, bool) or not isinstance(self.max_wait_ms, numbers.Real):
            raise VadmuxError(f"{setting('max_wait_ms')} must be a number, not {self.max_wait_ms!r}")
        require_range(setting("max_wait_ms"), self.max_wait_ms, 0, MAX_WAIT_MS)
        if not isinstance(self.policy, str):
            raise VadmuxError(f"{setting('policy')} must be a name or MODULE:CLASS, not {self.policy!r}")
        if self.policy not in BUILT_IN:
            CheckedPolicy(self.policy)

    @property
    def max_wait_periods(self) -> int:
        """The longest wait, in periods of 10 ms."""
        return self.periods_of_wait(PERIOD_MS)

    def periods_of_wait(self, period_ms: int) -> int:
        """The longest wait, in whole periods of this length."""
        return int(self.max_wait_ms // period_ms)


DEFAULT_SHARING = Sharing()


@dataclass(frozen=True)
class Demand:
    """What a policy sees in one period of 10 ms. The arrays are its own, to keep or change.

    `wanting` has the numbers of the talkers who want a bearer, and at most `bearers` of them can have one.
    The other arrays have an entry for every talker:

    - `holding`: it had a bearer in the last period, and still wants it.
    - `wanted_ms`: how long ago its talkspurt began.
    - `can_wait`: if it is refused now, its talkspurt waits and nothing is lost.
    - `level_dbov`: the level of the 40 ms around the audio that it would send now.
    - `speech_dbov`: its usual level while it wants a bearer.
    - `noise_dbov`: the level of its pauses. No level is below -100.
    """

    bearers: int
    wanting: Array
    holding: Flags
    wanted_ms: Array
    can_wait: Flags
    level_dbov: Array
    speech_dbov: Array
    noise_dbov: Array


class Policy:
    """Decides who gets a trunk's bearers. Each sending end makes one with no arguments, or copies yours."""

    def choose(self, demand: Demand) -> Iterable[int]:
        """The numbers of the talkers who get a bearer: at most `demand.bearers` of `demand.wanting`.

        It is called for every period, in order, whether or not the trunk is full.
        """
        raise NotImplementedError

    def reset(self, talker: int) -> None:
        """Forget what was learnt of a talker, whose channel passes to a new call."""


class CheckedPolicy:
    """A wrapper for the user's policy, which turns its exceptions and wrong answers into VadmuxError."""

    def __init__(self, name: str) -> None:
        if not is_plugin(name):
            raise VadmuxError(f"there is no policy {name!r}; {suggestion(name, [*BUILT_IN, 'MODULE:CLASS'])}")
        self._title = f"policy {name}"
        found = load_plugin(f"policy {name!r}", name)
        kind = class_of(found) if isinstance(name, Plugin) else found
        if not (isinstance(kind, type) and issubclass(kind, Policy)):
            raise VadmuxError(f"policy {name!r} must be a subclass of vadmux.Policy")
        if kind.choose is Policy.choose:
            raise VadmuxError(f"policy {name!r} must define choose(self, demand)")
        try:
            self._policy: Policy = kind() if found is kind else copier(found)()
        except Exception as error:
            raise plugin_failure(self._title, error) from error

    def choose(self, demand: Demand) -> Flags:
        """Whether each talker gets a bearer."""
        wanting, granted = set(demand.wanting.tolist()), np.zeros(len(demand.holding), np.bool_)
        try:
            answer = self._policy.choose(demand)
            chosen = _listed(answer, most=len(granted) + 1)
        except Exception as error:
            raise plugin_failure(self._title, error) from error
        if chosen is None or not all(map(_is_whole_number, set(map(type, chosen)))):
            raise VadmuxError(
                f"{self._title} must return a list of talkers' numbers, not {_shown(answer, chosen)}"
            )
        if unwanted := set(chosen) - wanting:
            why = "wants no bearer" if 0 <= min(unwanted) < len(granted) else "does not exist"
            raise VadmuxError(f"{self._title} chose talker {min(unwanted)}, who {why}")
        granted[chosen] = True
        if np.count_nonzero(granted) < len(chosen):
            raise VadmuxError(f"{self._title} chose talker {np.bincount(chosen).argmax()} more than once")
        if len(chosen) > demand.bearers:
            raise VadmuxError(
                f"{self._title} chose {len(chosen)} talkers, but there is room for only {demand.bearers}"
            )
        return granted

    def reset(self, talker: int) -> None:
        try:
            self._policy.reset(talker)
        except Exception as error:
            raise plugin_failure(self._title, error) from error


def _listed(answer: object, most: int) -> list[int] | None:
    """The answer as a list, or None. It is cut at `most`, since a generator may never end."""
    if isinstance(answer, np.ndarray):
        return answer[:most].tolist() if answer.ndim == 1 else None
    if isinstance(answer, str | bytes | Mapping) or not isinstance(answer, Iterable):
        return None
    return list(itertools.islice(answer, most))


def _is_whole_number(kind: type) -> bool:
    return issubclass(kind, int | np.integer) and kind is not bool


def _shown(answer: object, listed: list[int] | None) -> str:
    if isinstance(answer, np.ndarray):
        return f"an array of {answer.dtype} with the shape {answer.shape}"
    return " ".join(reprlib.repr(answer if listed is None else listed).split())
