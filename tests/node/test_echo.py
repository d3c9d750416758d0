"""Echo control in live nodes, whose phone returns the RTP that it is sent."""

import asyncio
import socket

import numpy as np
import pytest

import vadmux
from testbed.processes import HOST, free_ports
from testbed.sounds import phrase
from vadmux.console.node_metrics import node_metrics
from vadmux.console.view import View
from vadmux.rtp.formats import CODECS, HEADER_BYTES, g711_bytes, g711_levels


class EchoingPhone(asyncio.DatagramProtocol):
    def __init__(self, port):
        self.port = port

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, packet, _):
        levels = g711_levels()[0][np.frombuffer(packet[HEADER_BYTES:], np.uint8)]
        faint = g711_bytes(CODECS["pcmu"])[(0.15 * levels * 32768 + 32768).astype(int)]
        self.transport.sendto(packet[:8] + b"echo" + faint.tobytes(), (HOST, self.port))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"talkers": 2, "bearers": 2}], ids=["call", "trunk"])
def test_a_phones_echo_is_found_shown_and_forgotten_with_its_call(options):
    async def scenario():
        port, loop = free_ports(4), asyncio.get_running_loop()
        transport, _ = await loop.create_datagram_endpoint(
            lambda: EchoingPhone(port), (HOST, 0), family=socket.AF_INET
        )
        async with (
            vadmux.answer(f"{HOST}:0", echo_cancel=True, rtp_listen=f"{HOST}:{port}", **options) as far,
            vadmux.dial(far.address, **options) as near,
        ):
            far.channels[0].attach(vadmux.RtpLeg(transport.get_extra_info("sockname")))
            # A busy machine only makes it take longer.
            while not far.stats().echo.channels or far.stats().line.recent_speech_share > 0.3 / len(
                far.channels
            ):
                await near.channels[0].play(phrase())
            assert near.stats().echo is None
            assert View([far], None).status()["echo"] == {"channels": 1}
            metrics = {each.name: each.samples[0].value for each in node_metrics(far.stats())}
            assert metrics["vadmux_echo_channels"] == 1
            far.channels[0].detach()
            assert far.stats().echo.channels == 0
        transport.close()

    asyncio.run(asyncio.wait_for(scenario(), 240))
