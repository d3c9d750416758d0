import pytest

from testbed.processes import HOST, free_port, free_ports

NODE = ["tx", "--link", "127.0.0.1:9", "--seconds", 0]
GOOD = ["--sip-listen", 5060, "--sip-peer", 5070, "--rtp-listen", 6000]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (GOOD[2:], "--sip-peer needs --sip-listen"),
        (GOOD[:4], "--sip-listen needs --rtp-listen"),
        (GOOD[:2] + GOOD[4:], "--sip-listen needs --sip-peer"),
        ([*GOOD, "--sip-peer", 5060], "own --sip-listen"),
        ([*GOOD, "--sip-peer", "pbx"], "--sip-peer takes HOST:PORT"),
        ([*GOOD, "--rtp-out", 7000], "--rtp-out cannot be used"),
        ([*GOOD, "--bands", 5], "two-band"),
        ([*GOOD, "--sip-allow", "10.0.0.1:5060"], "--sip-allow takes"),
        ([*GOOD, "--sip-allow", "10.0.0.0/8, 10.0.0.300"], "'10.0.0.300'"),
        ([*GOOD, "--sip-advertise", "0.0.0.0"], "--sip-advertise takes"),
        ([*GOOD, "--sip-advertise", "pbx.invalid:5060"], "numeric"),
        ([*GOOD, "--sip-register", "a\r\nb"], "--sip-register takes"),
        ([*GOOD, "--sip-register", "a", "--sip-password-file", "missing"], "missing"),
        ([*GOOD, "--sip-from-user", "a b"], "--sip-from-user takes"),
        ([*GOOD, "--sip-from-user", "a@x", "--sip-register", "a@y"], "two domains"),
        ([*GOOD, "--sip-auth-user", "a"], "--sip-auth-user needs a password"),
        ([*GOOD[:2], *GOOD[4:], "--sip-allow", "::1", "--sip-register", "a"], "needs --sip-peer"),
        ([*GOOD, "--sip-users", "missing"], "cannot read missing"),
        ([*GOOD, "--sip-tls-listen", 5061], "needs --sip-tls-cert"),
        ([*GOOD, "--sip-tls-ca", "ca.pem"], "--sip-transport tls"),
    ],
)
def test_bad_options_get_one_line(cli, options, cause):
    status, _, said = cli(*NODE, *options)
    assert (status, said.count("\n")) == (2, 1)
    assert cause in said


@pytest.mark.slow
def test_a_port_that_is_taken_gets_one_line(cli, bench):
    taken = bench.udp().getsockname()[1]
    status, _, said = cli(
        *NODE, "--sip-listen", taken, "--sip-peer", free_port(), "--rtp-listen", free_ports(2)
    )
    assert status == 2
    assert f"cannot listen on {HOST}:{taken}" in said
