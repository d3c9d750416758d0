"""A browser's audio over WebRTC, through aiortc."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import cast

import av
from aiortc import MediaStreamTrack, RTCConfiguration, RTCIceServer, RTCPeerConnection, RTCSessionDescription
from aiortc.mediastreams import MediaStreamError

from vadmux.errors import VadmuxError
from vadmux.media.wav import from_pcm, to_pcm
from vadmux.node.health import start_watched
from vadmux.rtp.formats import pcm_frame
from vadmux.transport.address import Address
from vadmux.units import SAMPLE_RATE, Samples

_PACKET_SAMPLES = SAMPLE_RATE // 50
_QUEUED_PACKETS = 10


class _Speaker(MediaStreamTrack):
    """Gives 20 ms frames at the pace of the frame clock. aiortc resamples them for its coder."""

    kind = "audio"

    def __init__(self) -> None:
        super().__init__()
        self._packets: deque[bytes] = deque(maxlen=_QUEUED_PACKETS)
        self._arrived = asyncio.Event()
        self._pcm = b""
        self._samples_sent = 0

    def play(self, samples: Samples) -> None:
        self._pcm += to_pcm(samples)
        while len(self._pcm) >= 2 * _PACKET_SAMPLES:
            self._packets.append(self._pcm[: 2 * _PACKET_SAMPLES])
            self._pcm = self._pcm[2 * _PACKET_SAMPLES :]
            self._arrived.set()

    def stop(self) -> None:
        super().stop()
        self._arrived.set()

    async def recv(self) -> av.AudioFrame:
        if not self._samples_sent:
            self._packets.clear()  # what piled up while connecting would only be delay
        while not self._packets:
            if self.readyState != "live":
                raise MediaStreamError
            self._arrived.clear()
            await self._arrived.wait()
        frame = pcm_frame(self._packets.popleft(), SAMPLE_RATE)
        frame.pts, frame.time_base = self._samples_sent, Fraction(1, SAMPLE_RATE)
        self._samples_sent += _PACKET_SAMPLES
        return frame


def gather_only(connection: RTCPeerConnection, host: str) -> None:
    """Open the connection's UDP port on one address. aiortc would use every interface but loopback, and
    has no setting for this, so its ICE agent is told directly."""
    for transceiver in connection.getTransceivers():
        agent = transceiver.sender.transport.transport.iceGatherer._connection

        def on_host(component: int, addresses: list[str], gather=agent.get_component_candidates):  # type: ignore[no-untyped-def]
            return gather(component=component, addresses=[host])

        agent.get_component_candidates = on_host  # type: ignore[method-assign, assignment]


class WebRtcCall:
    """One browser's WebRTC connection, which carries its microphone and what it listens to."""

    def __init__(self, on_speech: Callable[[Samples, int], None], stun: Address | None) -> None:
        # An empty list matters: with none, aiortc would ask a public STUN server.
        servers = [RTCIceServer(f"stun:{stun}")] if stun else []
        self._connection = RTCPeerConnection(RTCConfiguration(iceServers=servers))
        self._uses_stun = bool(stun)
        self._on_speech = on_speech
        self._speaker = _Speaker()
        self._listening: asyncio.Task[None] | None = None
        self.play = self._speaker.play

    async def answer(self, offer: str, local_host: str) -> str:
        lines = offer.splitlines()
        if [line.split()[0] for line in lines if line.startswith("m=")] != ["m=audio"]:
            raise VadmuxError("a WebRTC offer must hold one audio stream and nothing else")
        lines = [line for line in lines if self._may_use(line)]
        connection = self._connection
        try:
            await connection.setRemoteDescription(RTCSessionDescription("\r\n".join([*lines, ""]), "offer"))
            connection.addTrack(self._speaker)
            gather_only(connection, local_host)
            await connection.setLocalDescription(await connection.createAnswer())
        except Exception as error:  # aiortc has no one class for a bad offer
            raise VadmuxError(f"the WebRTC offer was refused: {error}") from error
        if track := connection.getReceivers()[0].track:
            self._listening = start_watched("a console's microphone", self._listen(track))
        return connection.localDescription.sdp

    async def close(self) -> None:
        self._speaker.stop()
        if self._listening:
            self._listening.cancel()
        await self._connection.close()

    def _may_use(self, line: str) -> bool:
        """The node answers the browser's checks, and so needs none of its addresses. Only crossing a NAT
        takes packets from this side first."""
        if line.startswith("a=candidate"):
            return self._uses_stun and " typ srflx" in line
        return line != "a=end-of-candidates"

    async def _listen(self, track: MediaStreamTrack) -> None:
        with suppress(MediaStreamError):
            while True:
                frame = cast(av.AudioFrame, await track.recv())
                first_channel = frame.to_ndarray()[0, :: frame.layout.nb_channels]
                self._on_speech(from_pcm(first_channel.tobytes()), frame.sample_rate)
