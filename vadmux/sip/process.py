"""The gateway's hold on the user agent's process."""

import asyncio
import dataclasses
import json
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

from vadmux.errors import VadmuxError
from vadmux.sip.settings import SipSettings

_EXIT_S = 5


class AgentProcess:
    """The gateway's handle on the child process that runs the user agent."""

    def __init__(
        self, child: subprocess.Popen[bytes], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._child, self._reader, self._writer = child, reader, writer

    @classmethod
    async def start(cls, sip: socket.socket, settings: SipSettings) -> "AgentProcess":
        """The settings go down the socket, where other users cannot see the password."""
        ours, theirs = socket.socketpair()
        with theirs:
            reader, writer = await asyncio.open_connection(sock=ours, limit=2**20)
            process = cls(_spawn(sip.fileno(), theirs.fileno()), reader, writer)
        try:
            writer.write(json.dumps(dataclasses.asdict(settings)).encode() + b"\n")
            if not await anext(process.messages(), None):
                raise VadmuxError("the SIP agent's process did not start")
        except BaseException:
            await process.stop()
            raise
        return process

    def tell(self, name: str, *arguments: object) -> None:
        """Call the user agent's method of that name."""
        if not self._writer.is_closing():
            self._writer.write(json.dumps([name, *arguments]).encode() + b"\n")

    async def messages(self) -> AsyncIterator[list[Any]]:
        """Until the process ends."""
        with suppress(OSError):
            while (line := await self._reader.readline()).endswith(b"\n"):
                yield json.loads(line)

    async def stop(self) -> None:
        self._writer.close()
        try:
            with suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(self._child.wait, _EXIT_S)
        finally:
            self._child.kill()
            self._child.wait()


def _spawn(*descriptors: int) -> subprocess.Popen[bytes]:
    # sippy prints every message that it cannot read.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "vadmux.sip", *map(str, descriptors)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        pass_fds=descriptors,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
