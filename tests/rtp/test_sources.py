import struct

from vadmux.node.rtp.sockets import to_sockaddr
from vadmux.rtp.sources import Sources

STATED, NATTED, OLD, ELSEWHERE = (
    to_sockaddr(address)
    for address in [("10.0.0.1", 4000), ("10.0.0.2", 77), ("10.0.0.2", 78), ("10.0.0.3", 4000)]
)
EXPECTED = [STATED, to_sockaddr(("10.0.0.2", 4000))]


def rtp(ssrc):
    return struct.pack(">BBHII", 0x80, 0, 1, 1, ssrc) + bytes(160)


def test_other_ports_of_the_phones_hosts_are_taken_until_the_stated_one_is_heard():
    sources = Sources()
    assert sources.takes(rtp(1), ELSEWHERE)
    sources.expect([])
    assert not sources.takes(rtp(1), STATED)
    sources.expect(EXPECTED)
    addresses = ELSEWHERE, NATTED, STATED, NATTED
    assert [sources.takes(rtp(1), address) for address in addresses] == [False, True, True, False]
    sources.expect(EXPECTED, any_host=True)
    assert [sources.takes(rtp(1), address) for address in addresses] == [True, True, True, False]


def test_an_earlier_calls_phone_is_not_taken_unless_it_makes_a_new_stream():
    sources = Sources()
    sources.expect([], waiting=[(rtp(5), OLD)])
    sources.expect(EXPECTED)
    assert [sources.takes(packet, OLD) for packet in (rtp(5), b"", rtp(6))] == [False, False, True]
    sources.expect([])
    sources.expect(EXPECTED)
    assert [sources.takes(rtp(ssrc), OLD) for ssrc in (5, 6, 7)] == [False, False, True]
