"""What a node says of its cost on the wire, and of what the circuit does to it."""

import logging
from types import SimpleNamespace

import pytest

from tests.link.wire import Wire
from vadmux.link.counters import DatagramStats
from vadmux.link.datagram import DatagramKind
from vadmux.node.wire_log import WireLog
from vadmux.transport.base import TransportStats
from vadmux.transport.wire import WireMeter, WireStats, is_ipv6


def said(caplog, seconds, allowed=lambda now: 64, far_loss=lambda now: 0, loss=0, packet_link=None):
    def stats(now):
        return TransportStats(
            DatagramStats(loss=loss), {}, WireStats("udp", 64, allowed(now), 60, 60, 0, far_loss(now))
        )

    log, lines = (
        WireLog("tx", SimpleNamespace(cost="64 kbps", size_advice="", stats=stats, packet_link=packet_link)),
        [],
    )
    with caplog.at_level(logging.INFO, "vadmux"):
        for quarter in range(4 * seconds):
            log.look(True, quarter / 4)
            lines += [(quarter // 4, message) for message in caplog.messages]
            caplog.clear()
    assert lines[0] == (0, "tx sends 64 kbps")
    return lines[1:]


def test_a_narrowed_circuit_is_logged_once_though_its_rate_wavers(caplog):
    rates = [64, 60, 34, 36, 59, 55, 62, 64, 64]
    assert said(caplog, len(rates), allowed=lambda now: rates[int(now)]) == [
        (2, "tx: the circuit has narrowed, so it sends 34.0 of its 64 kbps"),
        (7, "tx: the circuit is back, and it may send 64 kbps again"),
    ]


def test_loss_is_logged_only_if_it_lasts(caplog):
    lines = said(caplog, 90, far_loss=lambda now: 0.27 * (now < 2 or 10 <= now < 80))
    assert [at for at, _ in lines] == [13, 73, 80]
    assert "keeps losing what is sent, 27% of it: the circuit must carry 60 kbps" in lines[0][1]
    assert "no longer" in lines[2][1]


def test_the_end_that_loses_speaks_for_an_older_sender(caplog):
    assert "keeps losing what the far end sends, 27%" in said(caplog, 5, loss=0.27)[0][1]
    assert said(caplog, 5, loss=0.27, packet_link=SimpleNamespace(stalled=False)) == []


def test_a_stall_is_logged_once(caplog):
    [(_, line)] = said(caplog, 5, packet_link=SimpleNamespace(stalled=True))
    assert "not getting through" in line


@pytest.mark.parametrize("takes_reports", [True, False], ids=["0.4 on", "0.3"])
def test_heavy_loss_is_reported_unasked_to_a_peer_that_takes_reports(takes_reports):
    def kinds():
        return {datagram[3] for datagram in wire.recorded["answerer"]}

    wire = Wire()
    wire.run(2)
    assert DatagramKind.REPORT + 1 not in kinds()
    wire.ends["answerer"].call.peer_takes_parity = takes_reports
    wire.impair(loss=0.3)
    wire.run(10)
    assert (DatagramKind.REPORT + 1 in kinds()) == takes_reports
    assert wire.ends["dialler"].far_loss(wire.now) == pytest.approx(0.25 * takes_reports, abs=0.05)
    assert wire.ends["dialler"].counters.parity_sent == 0
    wire.impair()
    wire.run(25)
    assert wire.ends["dialler"].far_loss(wire.now) == 0


def test_the_meter_gives_the_recent_rate_and_the_mean_since_the_first_byte():
    meter = WireMeter("serial", bits_per_byte=10)
    for tick in range(3000):
        meter.add(0 if tick < 1000 else 10 if tick < 2000 else 30, tick / 100)
    stats = meter.stats(30, 57.6, 57.6, 0)
    assert (stats.recent_kbps, stats.mean_kbps, stats.bytes_sent) == pytest.approx((30, 20, 40_000))
    assert [is_ipv6((host, 1)) for host in ("::1", "::ffff:10.0.0.1", "10.0.0.1")] == [True, False, False]
