"""Every test here runs on both kinds of sockets."""

import pytest

from testbed.processes import free_ports
from vadmux.node.rtp import ports as module, sockets


@pytest.fixture(autouse=True, params=[sockets.FastestSockets, sockets.Sockets], ids=["fastest", "portable"])
def kind_of_sockets(request, monkeypatch):
    monkeypatch.setattr(module, "FastestSockets", request.param)


@pytest.fixture
def port():
    return free_ports(4)


@pytest.fixture
def phone(bench):
    def sockets_of_a_phone():
        first = free_ports(2)
        return bench.udp(first), bench.udp(first + 1)

    return sockets_of_a_phone
