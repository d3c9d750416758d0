"""Starts the simulated line between two nodes."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

from vadmux.node.relays.base import Relay, RelaySettings, RelayStats
from vadmux.node.relays.bearers import BearerRelay

__all__ = ["Relay", "RelaySettings", "RelayStats", "open_relay"]


@asynccontextmanager
async def open_relay(settings: RelaySettings) -> AsyncIterator[Relay]:
    with ExitStack() as cleanup:
        relay = _make(settings, cleanup)
        try:
            yield relay
        finally:
            relay.running.cancel()
            await asyncio.wait([relay.running])


def _make(settings: RelaySettings, cleanup: ExitStack) -> Relay:
    """A circuit is imported only when wanted, since it brings in Numba."""
    if settings.baud:
        from vadmux.node.relays.serial_line import SerialRelay

        return SerialRelay(settings, cleanup)
    if settings.line_kbps:
        from vadmux.node.relays.datagrams import DatagramRelay

        return DatagramRelay(settings, cleanup)
    return BearerRelay(settings, cleanup)
