"""Opening a node's RTP ports, and driving them tick by tick."""

from contextlib import suppress

import numpy as np

from testbed.phone import Phone
from testbed.processes import HOST
from testbed.sounds import tone
from vadmux.node.rtp.ports import RtpPorts
from vadmux.node.rtp.settings import RtpSettings
from vadmux.transport.address import Address

LOUD = [data for _, data, _ in Phone().say(tone(1, 440, 0.5))]
TICK = np.zeros((120, 2), np.float32)


def open_ports(bench, port, **settings):
    return bench.enter_context(RtpPorts(RtpSettings(Address(HOST, port), **settings), 2))


def waiting(sock):
    datagrams = []
    sock.setblocking(False)
    with suppress(BlockingIOError):
        while True:
            datagrams.append(sock.recv(1500))
    return datagrams


def tick(ports, count=2):
    pulled = []
    for _ in range(count):
        pulled.append(ports.speak(5)[0])
        ports.hear(TICK)
    return np.concatenate(pulled)
