"""What the page and the open routes say of a node's health. The nodes' clock is never started."""

import math
from dataclasses import replace

import numpy as np
import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from testbed.simulated_nodes import Trouble, simulated_nodes
from tests.support import run
from vadmux.console.guard import WebSettings
from vadmux.console.problems import problems_of
from vadmux.console.server import Console
from vadmux.console.view import View
from vadmux.node.clock import Pacer
from vadmux.transport.address import Address

CAUSE = "cannot open /srv/private/calls"


def fail():
    raise OSError(CAUSE)


def with_node(scenario, role="rx"):
    async def main():
        with simulated_nodes(np.zeros(0, np.float32), 0, Trouble()) as nodes:
            node = getattr(nodes, role)
            node._pacer = Pacer(math.inf)
            await scenario(node)

    run(main)


@pytest.mark.parametrize(
    ("headers", "is_told"),
    [
        ({"Host": "localhost", "Authorization": "Bearer a-long-secret"}, True),
        ({"Host": "localhost"}, False),
        ({"Host": "elsewhere.example", "Authorization": "Bearer a-long-secret"}, False),
    ],
)
def test_the_open_routes_give_causes_only_to_those_whom_the_guard_admits(headers, is_told):
    async def scenario(node):
        address = Address("127.0.0.1", 8001)
        console = Console(WebSettings(address, token="a-long-secret"), address, str)
        console.show([node])
        request = make_mocked_request("GET", "/healthz", headers)
        node.health.note_dropped("leg", "the Recorder on channel 0", OSError(CAUSE))
        text = (await console._health(request)).text
        assert text.startswith("ok\n") and (CAUSE in text) == is_told
        node.health.attempt("sip", fail)
        for route in console._health, console._readiness:
            with pytest.raises(web.HTTPServiceUnavailable) as refusal:
                await route(request)
            assert refusal.value.text.startswith("sip: ") and (CAUSE in refusal.value.text) == is_told

    with_node(scenario)


def test_the_page_is_told_of_a_dropped_leg_a_drain_and_a_failing_part():
    async def scenario(node):
        def problem():
            return View([node], None).status()["call"]["problem"]

        assert problem() is None
        node.health.note_dropped("leg", "the FileLeg on channel 0", OSError(CAUSE))
        assert problem() == f"the FileLeg on channel 0 has stopped: OSError: {CAUSE}"
        node.drain()
        assert "draining" in problem()
        node.health.attempt("sip", fail)
        assert problem() == f"SIP is failing: OSError: {CAUSE}"
        assert len(View([node], None).status()["health"]["problems"]) == 3

    with_node(scenario)


def test_what_was_dropped_leaves_the_head_of_the_page_but_stays_listed():
    async def scenario(node):
        report = node.health.note_dropped("watcher", "a watcher", OSError(CAUSE))
        node.health.advance(61)
        health = View([node], None).status()["health"]
        assert (health["problems"], health["stopped"]) == ([], [report])

    with_node(scenario)


def test_the_page_is_told_of_a_lapsed_registration_and_of_calls_refused_for_cpu():
    async def scenario(node):
        def problems(**calls):
            stats = node.stats()
            return list(
                problems_of(node, replace(stats, waiting_for=None, calls=replace(stats.calls, **calls)))
            )

        assert problems(registered=True, calls=["a call"]) == []
        assert problems(registered=False) == ["this node is not registered with its SIP peer"]
        node.calls.note_state(draining=False, overloaded=True)
        assert problems(calls=["a call"]) == ["this node has no CPU to spare, and refuses new calls"]
        assert problems(calls=[]) == [], "a node with no calls takes one however busy its machine is"

    with_node(scenario, "tx")
