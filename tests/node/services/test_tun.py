"""Real programs through TUN devices, in network namespaces that the tests make."""

import json
import sys
from random import Random

import psutil
import pytest

from testbed.processes import wait_for
from testbed.remote_site import (
    NAME,
    OFFICE,
    OFFICE_V6,
    SATELLITE,
    SATELLITE_NODE,
    SITE,
    Namespace,
    RemoteSite,
    missing,
    round_trips_s,
    wait_for_log,
)
from tests.released.live import with_kernels
from tests.released.releases import LATEST
from tests.support import need
from vadmux.errors import VadmuxError
from vadmux.node.services import tun


def need_namespaces(*programs):
    need(not (lacking := missing(*programs)), lacking)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def ping(end, address, options=""):
    """It tries until one is answered, so that a busy machine cannot fail it."""
    return round_trips_s(end.run(f"ping -n -c 1 -w 60 {options} {address}"))


@pytest.mark.parametrize("name", ["", "a" * 16, "tun%d", "a b", "../x", "é"])
def test_a_name_that_no_device_can_have_is_refused(name):
    with pytest.raises(VadmuxError, match="must be a device name"):
        tun.open_tun(name)


def test_a_machine_with_no_tun_driver_is_told_what_to_do(monkeypatch, tmp_path):
    monkeypatch.setattr(tun, "CLONE_DEVICE", str(tmp_path / "tun"))
    with pytest.raises(VadmuxError, match=r"No such file.*modprobe tun"):
        tun.open_tun("vadmux0")


@pytest.mark.slow
def test_without_the_capability_only_a_device_made_for_the_user_opens(bench):
    need_namespaces("setpriv")
    end = Namespace(bench, "host")
    end.run("""
        ip tuntap add dev ours mode tun user 0; ip tuntap add dev theirs mode tun user 12345
        ip tuntap add dev tap mode tap""")
    (bench.folder / "open.py").write_text(
        "from vadmux.node.services.tun import open_tun\n"
        "for name in 'ours', 'ours', 'theirs', 'new', 'tap':\n"
        "    try: print(open_tun(name) > 0)\n"
        "    except Exception as error: print(error)\n"
    )
    said = end.run(f"setpriv --bounding-set -net_admin --inh-caps -net_admin {sys.executable} open.py")
    opened, busy, theirs, new, tap = said.splitlines()
    assert opened == "True"
    assert "in use by another program" in busy
    assert "belongs to another user" in theirs
    assert "CAP_NET_ADMIN: run `sudo ip tuntap add dev new mode tun user 0`" in new
    assert "is not a TUN device" in tap


@pytest.mark.slow
def test_ping_dns_ssh_and_curl_cross_a_satellite_circuit_beside_talkers(bench):
    need_namespaces("ping", "host", "dnsmasq", "ssh", "sshd", "curl")
    ends = RemoteSite(bench, *SATELLITE_NODE.split(), line=SATELLITE.split())
    site, content = ends.site, Random(0).randbytes(30_000)
    address, ssh = ends.serve_file(content), ends.serve_ssh()
    ends.serve_names()
    download = site.start("curl", "curl", "-sS", "--noproxy", "*", "-o", "download", address)
    assert min(ping(site, OFFICE) + ping(site, OFFICE_V6)) > 0.56
    assert f"has address {OFFICE}" in site.run(f"host -t A -W 20 {NAME} {OFFICE}")
    assert SITE in site.run(f"{ssh} printenv SSH_CLIENT")
    assert download.popen.wait(300) == 0
    assert (bench.folder / "download").read_bytes() == content
    for end in ends.office, site:
        assert end.metric("trunk_speech_seconds_total", fate="carried") > 3
        assert end.metric("ip_saved_bytes_total") > 0
    assert site.metric("ip_bytes_total", direction="received") > len(content)

    # This session is still open when the circuit goes.
    wait_for_log(site.start("ssh", "sh", "-c", f"exec {ssh} 'echo logged in; sleep 300'"), "logged in")
    started = psutil.Process(ends.ssh_server.popen.pid).children(recursive=True)
    bench.close()
    wait_for(lambda: not any(map(is_alive, started)), "the ssh server's sessions to end", 20)


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--talkers 4 --bearers 2"], ids=["call", "bearers"])
def test_ip_crosses_the_patents_frames_and_outlasts_its_device(bench, options):
    need_namespaces("ping", "curl")
    ends = RemoteSite(bench, *options.split())
    office, (office_node, _) = ends.office, ends.nodes
    assert ping(ends.site, OFFICE, "-s 4000")
    office.run("ip link delete vadmux0")
    wait_for_log(office_node, "is gone")
    office.run(f"ip tuntap add dev vadmux0 mode tun; ip address add {OFFICE}/30 dev vadmux0")
    wait_for_log(office_node, "is back")
    ends.site.start("ping", "ping", "-n", "-i", 0.2, OFFICE)
    wait_for_log(office_node, "until `ip link set vadmux0 up`")
    office.run("ip link set vadmux0 up")
    assert ping(office, SITE)
    assert office.metric("ip_dropped_packets_total", cause="device") > 0
    status = json.loads(office.run("curl -s --noproxy '*' http://127.0.0.1:8000/api/status"))
    assert status["ip"]["far_end"] == "present"


@pytest.mark.slow
@pytest.mark.parametrize("far_end", ["released", "new"])
def test_a_far_end_without_ip_is_named_and_still_carries_connections(bench, far_end):
    need_namespaces("curl")
    end, program = Namespace(bench, "host"), [sys.executable, "-m", "vadmux"]
    if far_end == "released":
        program = ["env", f"PYTHONPATH={with_kernels(LATEST, [])}", *program]
    far = end.start("rx", *program, "rx", "--link-listen", 5002, "--data-connect", 8000)
    near = end.vadmux("tx", "--link", 5002, "--tun", "t0", "--data-listen", 7001, "--http", 8000, "--json")
    wait_for_log(near, "the far end does not carry IP")
    # The connection goes through the line, and from the far node to the near one's console.
    through = "curl -s --noproxy '*' -H 'Host: 127.0.0.1:8000' http://127.0.0.1:7001/metrics"
    assert "vadmux_ip_mismatch 1.0" in end.run(through)
    assert ("this node has no --tun" in far.log) == (far_end == "new")
    assert near.stop() == 0
    assert '"ip_far_end": "absent"' in near.log
