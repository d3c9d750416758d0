"""What the default image must do. test_image.py runs this where every service's name leads to loopback."""

import json
import math
import re
import shlex
import signal
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode

import aiohttp
import psutil
import pytest
import yaml
from aiortc import AudioStreamTrack, RTCConfiguration, RTCPeerConnection, RTCSessionDescription

from testbed.certificates import self_signed
from testbed.places import ROOT
from testbed.processes import HOST, fetch, wait_for
from testbed.remote_site import wait_for_log
from testbed.softphone import Softphone
from tests.deploy.image import Image
from tests.sip.test_peers import ALICE_SAYS, BOB_SAYS, crossed
from tests.support import run
from vadmux.console.webrtc import gather_only

DEPLOY, TOKEN, USER = ROOT / "deploy", "the-consoles-token", 10001


@pytest.fixture(scope="module")
def image():
    image = Image(Path("storage").absolute())
    image.make_base()
    image.build("--tag", "vadmux")
    return image


class Services:
    """Commands that each run in a container of their own. They share the folder /shared."""

    def __init__(self, image, bench):
        self._image, self._bench = image, bench
        self.containers, self.processes = {}, {}
        self.shared = bench.folder / "shared"
        self.shared.mkdir()
        self.shared.chmod(0o777)

    def start(self, name, command, environment):
        container = self._image.container(environment, "--volume", f"{self.shared}:/shared")
        http = int(environment.get("VADMUX_HTTP", ":8000").partition(":")[2])
        self.containers[name] = container
        self.processes[name] = self._bench.start(name, [*container.run, *shlex.split(command)], http)
        return self.processes[name]

    def signal(self, number):
        """buildah passes no signal on, so it goes straight to the commands that run as the image's user."""
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                if process.uids().real == USER and process.name() in ("vadmux", "python"):
                    process.send_signal(number)

    def stop(self, alone=()):
        """Each must have run as the image's user, must stop in order, and must have compiled nothing."""
        self.signal(signal.SIGTERM)
        for name, process in self.processes.items():
            # A node whose line never came up exits with 1.
            assert process.popen.wait(60) == (name in alone), process.log
        compiled = {name: found for name, each in self.containers.items() if (found := each.compiled())}
        assert not compiled, f"the image lacks kernels: {compiled}"


@pytest.fixture
def services(image, bench):
    services = Services(image, bench)
    yield services
    services.signal(signal.SIGKILL)


def start_prometheus(bench):
    """With the shipped settings. Returns a function that gives a query's values."""
    options = f"--config.file={DEPLOY}/prometheus/prometheus.yml", f"--storage.tsdb.path={bench.folder}/tsdb"
    bench.start("prometheus", ["prometheus", *options], 9090).wait_until("/-/ready")

    def series(query):
        status, body = fetch(9090, "/api/v1/query?" + urlencode({"query": query}))
        assert status == 200, body
        return [(each["metric"], float(each["value"][1])) for each in json.loads(body)["data"]["result"]]

    return series


def check_dashboards(series):
    dashboards = (DEPLOY / "grafana/dashboards").glob("*.json")
    panels = [panel for dashboard in dashboards for panel in json.loads(dashboard.read_text())["panels"]]
    targets = [target for panel in panels for target in panel.get("targets", [])]
    assert len(targets) >= 100
    for target in targets:
        # Grafana makes this interval at least four scrapes.
        query = target["expr"].replace("$__rate_interval", "8s")
        found = wait_for(lambda query=query: series(query), f"data for {query}")
        assert all(math.isfinite(value) for _, value in found), query
        labels = re.findall(r"{{(\w+)}}", target["legendFormat"])
        assert all(any(label in own for own, _ in found) for label in labels), query
        legends = {tuple(own.get(label) for label in labels) for own, _ in found}
        assert len(legends) == len(found), f"two lines have one legend: {query}"


def test_the_compose_services_are_healthy_and_fill_the_dashboards(services, bench):
    text = re.sub(r"\$\{\w+:-(.*?)\}", r'"\1"', (ROOT / "docker-compose.yml").read_text())
    compose = yaml.safe_load(text)["services"]
    for name, service in compose.items():
        if "build" in service and service.get("profiles", ["trunk"]) == ["trunk"]:
            services.start(name, service["command"], service.get("environment", {}))
    # Prometheus scrapes four more ports. They get a pair in trunk format 3, and two nodes that stay idle.
    for name, options in {
        "site-node": "tx --link 5032 --talkers 4 --line-kbps 64 --activity 0.4",
        "office-node": "rx --link-listen 5032 --talkers 4 --line-kbps 64",
        "sip-tx": "rx --link-listen 5021",
        "sip-rx": "rx --link-listen 5022 --talkers 4 --bearers 2",
    }.items():
        services.start(
            name, f"vadmux {options}", {"VADMUX_HTTP": compose[name]["environment"]["VADMUX_HTTP"]}
        )
    series = start_prometheus(bench)
    for query in (
        "sum(up) == 10 and sum(vadmux_sync_locked) == 6",
        'vadmux_frames_received_total{node="rx", kind="speech"} > 500',
        'vadmux_data_bytes_total{node="rx", direction="received"} > 5000',
        'vadmux_data_bytes_total{node="trunk-rx", direction="received"} > 50000',
    ):
        wait_for(lambda query=query: series(query), query, 300)
    check_dashboards(series)
    # Whether the clocks keep up is a matter of this machine's load.
    assert not series(
        'ALERTS{alertstate="firing", job!~".*(sip|site)", alertname!~"VadmuxTrunkOverloaded|VadmuxClockLate"}'
    )
    for name in "tx", "link", "rx", "trunk-tx":
        wait_for(services.containers[name].is_healthy, f"the health of {name}")
    services.stop(alone=("sip-tx", "sip-rx"))
    assert not any("damaged" in process.log for process in services.processes.values())
    assert not services.containers["tx"].is_healthy()


async def listen_over_webrtc(port):
    peer = RTCPeerConnection(RTCConfiguration(iceServers=[]))
    peer.addTrack(AudioStreamTrack())
    gather_only(peer, HOST)
    await peer.setLocalDescription(await peer.createOffer())
    address = f"http://{HOST}:{port}/api/socket?token={TOKEN}"
    async with aiohttp.ClientSession() as http, http.ws_connect(address) as tab:
        await tab.send_json({"type": "audio", "talk": False, "listen": True, "rate": 12000})
        await tab.send_json({"type": "offer", "sdp": peer.localDescription.sdp})
        async for message in tab:
            if message.type is aiohttp.WSMsgType.TEXT and "sdp" in message.json():
                await peer.setRemoteDescription(RTCSessionDescription(**message.json()))
                break
        frame = await peer.getReceivers()[0].track.recv()
    await peer.close()
    return frame


def test_a_secure_call_and_a_file_cross_an_encrypted_serial_line_in_opus(services, bench):
    certificate = self_signed(services.shared / "node.pem", HOST)
    (services.shared / "users").write_text("bob:secret\n")
    line = "vadmux link --listen pty:/shared/tx.tty --forward pty:/shared/rx.tty --baud 115200 --ber 1e-5"
    wait_for_log(services.start("link", line, {"VADMUX_HTTP": f"{HOST}:8003"}), "link is waiting")
    both = "--talkers 2 --codec opus --encrypt --fec --echo-cancel --admit-overload"
    secrets = {"VADMUX_KEY": "a key that both ends have", "VADMUX_TOKEN": TOKEN}
    # tx serves its console where the image says.
    tx = services.start(
        "tx",
        f"vadmux tx --link serial:/shared/tx.tty?baud=115200 {both} --sip-listen 5062 --rtp-listen 6000"
        " --sip-peer 5070",
        secrets,
    )
    rx = services.start(
        "rx",
        f"vadmux rx --link-listen serial:/shared/rx.tty?baud=115200 {both} --sip-listen 5064"
        " --rtp-listen 6100 --sip-users /shared/users --sip-require-srtp"
        " --sip-tls-listen 5065 --sip-tls-cert /shared/node.pem",
        secrets | {"VADMUX_HTTP": f"{HOST}:8002"},
    )
    for node in tx, rx:
        wait_for_log(node, "the line is up")
    wait_for(services.containers["tx"].is_healthy, "the health of tx")
    wait_for(lambda: tx.metric("link_encrypted") == tx.metric("fec_agreed") == 1, "encryption and FEC")

    account = f"<sip:bob@{HOST}:5065;transport=tls>;auth_pass=secret;mediaenc=srtp-mand;answermode=auto"
    secure = [f"sip_cafile {certificate}", "module srtp.so"]
    bob = Softphone(bench, "bob", 5080, BOB_SAYS, account=account, settings=secure)
    alice = Softphone(bench, "alice", 5070, ALICE_SAYS)
    wait_for(lambda: rx.metric("sip_phones"), "Bob's registration")
    alice.command("dial", f"sip:bob@{HOST}:5062")
    alice.expect("CALL_ESTABLISHED")
    content = bytes(range(256)) * 20
    assert fetch(tx.http, f"/api/send?name=file&token={TOKEN}", content)[0] == 202
    assert run(lambda: listen_over_webrtc(rx.http)).samples == 960
    time.sleep(10)
    alice.command("hangup")
    bob.expect("CALL_CLOSED")
    assert "SRTP is Enabled" in bob.process.log
    assert crossed(bob.heard(), ALICE_SAYS, BOB_SAYS) and crossed(alice.heard(), BOB_SAYS, ALICE_SAYS)
    wait_for(lambda: fetch(rx.http, f"/api/received/1?token={TOKEN}") == (200, content), "the file")
    page = ROOT / "vadmux/console/page"
    for path in page.iterdir():
        assert fetch(tx.http, f"/{path.name}") == (200, path.read_bytes())
    services.stop()


@pytest.mark.parametrize(
    ("tx", "rx"),
    [
        ("--detector robust --talkers 12 --bearers 4 --fec --activity 0.4", "--talkers 12 --bearers 4 --fec"),
        ("--detector webrtc --rtp-listen 6000 --rtp-codec opus --rtp-symmetric", "--detector silero"),
    ],
    ids=["robust", "peers"],
)
def test_the_other_detectors_need_no_install_and_no_compiling(services, tx, rx):
    dialler = services.start("tx", f"vadmux tx --link 5002 {tx}", {})
    answerer = services.start("rx", f"vadmux rx --link-listen 5002 {rx}", {"VADMUX_HTTP": f"{HOST}:8002"})
    for node in dialler, answerer:
        wait_for_log(node, "the line is up")
    services.stop()


def test_the_build_argument_adds_extras(image):
    """Dask is not among the wheels, so this shows at little cost that pip is asked for it."""
    with pytest.raises(ChildProcessError, match=r"No matching distribution found for dask"):
        image.build("--build-arg", "EXTRAS=[cluster]")
