"""Reads a live command's configuration file again, at each SIGHUP."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from vadmux.config.commands import LiveCommand
from vadmux.config.option import declared
from vadmux.config.sources import Given
from vadmux.errors import setting
from vadmux.node.health import describe

log = logging.getLogger(__name__)

Kind = TypeVar("Kind", bound=LiveCommand)


class Reloaded(NamedTuple):
    """The options that a reload could change, and those that it did."""

    changeable: Collection[str]
    changed: Collection[str]


class Reloader(Generic[Kind]):
    """Takes SIGHUPs from the start, and acts on them once the command is up."""

    def __init__(self, given: Given[Kind]) -> None:
        self._given, self._asked = given, asyncio.Event()

    def ask(self) -> None:
        """The signal's handler."""
        with suppress(RuntimeError):  # the loop has not begun, or is over
            asyncio.get_running_loop().call_soon_threadsafe(self._asked.set)

    async def run(self, apply: Callable[[Kind], Awaitable[Reloaded]]) -> None:
        """`apply` must check all of the new options before it changes any."""
        started = self._given.options
        while True:
            await self._asked.wait()
            self._asked.clear()
            try:
                fresh = (await asyncio.to_thread(self._given.sources.read, self._given.warn)).options
                changeable, changed = await apply(fresh)
            except Exception as error:
                log.error("cannot reload %s, so nothing has changed: %s", started.config, describe(error))
                continue
            log.info("reloaded %s: changed %s", started.config, _listed(changed) or "nothing")
            fixed = (name for name in declared(type(started)) if name not in changeable)
            if waiting := [name for name in fixed if getattr(started, name) != getattr(fresh, name)]:
                log.warning("only a restart can change %s", _listed(waiting))


def _listed(names: Collection[str]) -> str:
    return ", ".join(sorted(map(setting, names)))
