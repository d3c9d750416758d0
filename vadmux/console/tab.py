"""One browser tab: its WebSocket, and its audio over WebRTC or over that same socket.

The frame clock only ever appends to a bounded queue here, so a slow tab loses updates and delays nothing.
"""

import asyncio
import importlib
import json
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from aiohttp import WSMsgType, web

from vadmux.call.playout import Playout
from vadmux.console.view import View
from vadmux.errors import VadmuxError, require_range
from vadmux.leg import Leg
from vadmux.media.wav import from_pcm, to_pcm
from vadmux.node.health import start_watched
from vadmux.node.legs.live import LiveLeg
from vadmux.transport.address import Address
from vadmux.units import SAMPLE_RATE, Samples

if TYPE_CHECKING:
    from vadmux.console.webrtc import WebRtcCall

QUEUED_MESSAGES = 25
_PACKET_BYTES = 2 * SAMPLE_RATE // 50
_MICROPHONE_LIMIT_MS = 500


class _Microphone(LiveLeg):
    lasting = True


class _Earpiece(Leg):
    lasting = True

    def __init__(self, play: Callable[[Samples], None]) -> None:
        self._play = play

    def hear(self, samples: Samples) -> None:
        self._play(samples)


class Tab:
    """The server's side of one open console page."""

    def __init__(
        self, view: View, socket: web.WebSocketResponse, local_host: str, stun: Address | None
    ) -> None:
        self.socket = socket
        self._view = view
        self._local_host = local_host
        self._stun = stun
        self._outgoing: deque[str | bytes] = deque(maxlen=QUEUED_MESSAGES)
        self._replies: deque[str] = deque(maxlen=QUEUED_MESSAGES)
        self._wake = asyncio.Event()
        self._call: WebRtcCall | None = None
        self._microphone: LiveLeg | None = None
        self._microphone_rate = SAMPLE_RATE
        self._earpiece: Leg | None = None
        self._talker = 0
        self._pcm = b""

    @property
    def backlog(self) -> int:
        return len(self._outgoing)

    def show(self, message: str | bytes) -> None:
        self._outgoing.append(message)
        self._wake.set()

    async def run(self) -> None:
        sending = start_watched("sending to a console", self._send_queued())
        try:
            async for message in self.socket:
                try:
                    if message.type is WSMsgType.BINARY:
                        self._speak(from_pcm(message.data), self._microphone_rate)
                    elif message.type is WSMsgType.TEXT:
                        await self._obey(json.loads(message.data))
                except VadmuxError as error:
                    self._reply(type="error", text=str(error))
                except (ValueError, TypeError, OverflowError, KeyError, RecursionError):
                    self._reply(type="error", text="the node did not understand that message")
        finally:
            sending.cancel()
            self._set_audio(talk=False, listen=False)
            await self._hang_up()

    async def _send_queued(self) -> None:
        with suppress(ConnectionError):
            while True:
                await self._wake.wait()
                self._wake.clear()
                while self._replies or self._outgoing:
                    message = self._replies.popleft() if self._replies else self._outgoing.popleft()
                    await (
                        self.socket.send_str(message)
                        if isinstance(message, str)
                        else self.socket.send_bytes(message)
                    )

    def _reply(self, **fields: object) -> None:
        self._replies.append(json.dumps(fields))
        self._wake.set()

    async def _obey(self, command: Any) -> None:
        match command["type"]:
            case "audio":
                require_range("the microphone's sample rate", command["rate"], 8_000, 192_000)
                self._microphone_rate = int(command["rate"])
                self._set_audio(bool(command["talk"]), bool(command["listen"]), int(command.get("talker", 0)))
            case "offer":
                await self._answer(str(command["sdp"]))
            case "hang_up":
                await self._hang_up()
            case other:
                raise KeyError(other)

    def _set_audio(self, talk: bool, listen: bool, talker: int = 0) -> None:
        if not self._view.nodes:
            return
        near, far = self._view.nodes[0], self._view.nodes[-1]
        require_range("the talker", talker, 0, len(near.channels) - 1)
        if self._earpiece:
            far.switch.release(self._earpiece)
        if self._microphone and not (talk and talker == self._talker):
            near.switch.release(self._microphone)
            self._microphone = None
        self._earpiece, self._talker = _Earpiece(self._hear) if listen else None, talker
        if self._earpiece:
            far.channels[talker].attach(self._earpiece)
        if talk and not self._microphone:
            if any(leg.exclusive for leg in near.switch.legs_of(talker)):
                self._reply(type="busy")
            else:
                self._microphone = _Microphone(Playout(_MICROPHONE_LIMIT_MS))
                near.channels[talker].attach(self._microphone)

    def _speak(self, samples: Samples, rate: int) -> None:
        if self._microphone:
            self._microphone.push(samples, rate)

    def _hear(self, samples: Samples) -> None:
        if self._call:
            self._call.play(samples)
            return
        self._pcm += to_pcm(samples)
        if len(self._pcm) >= _PACKET_BYTES:
            self.show(self._pcm)
            self._pcm = b""

    async def _answer(self, offer: str) -> None:
        await self._hang_up()
        # aiortc takes many ticks to import, so a thread does it.
        webrtc = await asyncio.to_thread(importlib.import_module, "vadmux.console.webrtc")
        self._call = call = webrtc.WebRtcCall(self._speak, self._stun)
        self._reply(type="answer", sdp=await call.answer(offer, self._local_host))

    async def _hang_up(self) -> None:
        call, self._call = self._call, None
        if call:
            await call.close()
