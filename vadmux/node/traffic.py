"""Test traffic for the user sockets: a source of seeded random bytes, and a sink that checks each one.

docker-compose.yml runs it as: python -m vadmux.node.traffic source|sink HOST:PORT
"""

import asyncio
import logging
import secrets
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from random import Random

from vadmux.transport.address import Address, listen, parse_address

log = logging.getLogger("vadmux.traffic")

_SEED_BYTES = 8
_BLOCK_BYTES = 512


def blocks(seed: bytes | None = None) -> Iterator[bytes]:
    """A seed, then endless blocks that follow from it."""
    seed = seed or secrets.token_bytes(_SEED_BYTES)
    yield seed
    random = Random(seed)
    while True:
        yield random.randbytes(_BLOCK_BYTES)


class Sink:
    """A TCP server's check that each byte it gets follows from the connection's seed."""

    def __init__(self) -> None:
        self.good_bytes = 0
        self.damaged = False

    async def check(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
            expected = blocks(await reader.readexactly(_SEED_BYTES))
            self.good_bytes += len(next(expected))
            for block in expected:
                if await reader.readexactly(len(block)) != block:
                    self.damaged = True
                    log.error("damaged data after %d good bytes", self.good_bytes)
                    return
                self.good_bytes += len(block)


async def _run_source(address: Address) -> None:
    while True:
        try:
            _, writer = await asyncio.open_connection(*address)
            with closing(writer):
                log.info("sending to %s", address)
                for block in blocks():
                    writer.write(block)
                    await writer.drain()
        except OSError as error:
            log.info("%s: %s; trying again", address, error)
            await asyncio.sleep(1)


async def _run_sink(address: Address) -> None:
    sink = Sink()
    async with await asyncio.start_server(sink.check, sock=listen(address, socket.SOCK_STREAM)):
        while not sink.damaged:
            await asyncio.sleep(10)
            log.info("%d bytes have arrived intact", sink.good_bytes)
    sys.exit(1)


def main() -> None:
    roles = {"source": _run_source, "sink": _run_sink}
    if len(sys.argv) != 3 or sys.argv[1] not in roles:
        sys.exit(__doc__)
    logging.basicConfig(level=logging.INFO, format="vadmux: %(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        asyncio.run(roles[sys.argv[1]](parse_address(sys.argv[2], "the address")))


if __name__ == "__main__":
    main()
