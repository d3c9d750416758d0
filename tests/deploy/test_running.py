"""vadmux installed outside the checkout, and run as docker-compose.yml runs it."""

import json
import math
import shutil
import subprocess
import sys
from urllib.parse import urlencode

import pytest
import yaml

from testbed.places import ROOT
from testbed.processes import HOST, fetch, free_port, wait_for
from tests.deploy.containers import Compose, Image, offline_environment
from tests.support import need

DEPLOY = ROOT / "deploy"
pytestmark = pytest.mark.slow


def start_prometheus(bench, compose, format_3_port):
    folder = shutil.copytree(DEPLOY / "prometheus", bench.folder / "prometheus")
    settings, port = folder / "prometheus.yml", free_port()
    moved = yaml.safe_load(compose.moved(settings.read_text()))
    # The profiles with SIP are not run here, and their names lead nowhere.
    not_run = "vadmux-sip", "vadmux-site"
    moved["scrape_configs"] = [job for job in moved["scrape_configs"] if job["job_name"] not in not_run]
    format_3 = {"job_name": "format-3", "static_configs": [{"targets": [f"{HOST}:{format_3_port}"]}]}
    moved["scrape_configs"].append(format_3)
    settings.write_text(yaml.safe_dump(moved))
    options = [
        f"--config.file={settings}",
        f"--storage.tsdb.path={folder}",
        f"--web.listen-address={HOST}:{port}",
    ]
    bench.start("prometheus", ["prometheus", *options], port).wait_until("/-/ready")

    def values(query):
        status, body = fetch(port, "/api/v1/query?" + urlencode({"query": query}))
        assert status == 200, body
        found = [float(series["value"][1]) for series in json.loads(body)["data"]["result"]]
        return [value for value in found if math.isfinite(value)]

    return values


def dashboard_queries():
    dashboards = (DEPLOY / "grafana" / "dashboards").glob("*.json")
    panels = [panel for dashboard in dashboards for panel in json.loads(dashboard.read_text())["panels"]]
    # Grafana makes this interval at least four scrapes.
    queries = (target["expr"] for panel in panels for target in panel.get("targets", []))
    return [query.replace("$__rate_interval", "8s") for query in queries]


def test_the_image_and_the_compose_services_fill_the_dashboards(bench):
    need(shutil.which("prometheus"), "Prometheus")
    image = Image(bench.folder / "image")
    compose = Compose(image)
    assert shutil.which("vadmux", path=image.environment["PATH"]).startswith(str(image.root))
    running = {
        name: bench.start(name, compose.command(name), env=compose.environment(name), cwd=image.folder)
        for name in compose.services
    }
    # No default service runs trunk format 3.
    demo = [
        "vadmux",
        "demo",
        "--talkers",
        "4",
        "--line-kbps",
        "64",
        "--http",
        f"{HOST}:{(port := free_port())}",
    ]
    bench.start("format-3", demo, env=image.environment, cwd=image.folder)
    values = start_prometheus(bench, compose, port)

    queries = dashboard_queries()
    assert len(queries) >= 45
    for query in queries:
        wait_for(lambda query=query: values(query), f"data for {query}")
    wait_for(lambda: values("sum(up)") == [7] and values("sum(vadmux_sync_locked)") == [6], "the link")
    wait_for(
        lambda: values('vadmux_data_bytes_total{job="vadmux", node="rx", direction="received"} > 5000'),
        "user data",
    )
    wait_for(
        lambda: values('vadmux_data_bytes_total{node="trunk-rx", direction="received"} > 50000'), "trunk data"
    )
    # Whether the clocks keep up is a matter of this machine's load.
    assert not values(
        'ALERTS{alertstate="firing", job!="format-3", alertname!~"VadmuxTrunkOverloaded|VadmuxClockLate"}'
    )

    def healthy(name):
        return (
            subprocess.run(image.health_check, env=compose.environment(name), cwd=image.folder).returncode
            == 0
        )

    assert all(map(healthy, ("tx", "link", "rx", "trunk-tx")))
    for name, process in running.items():
        assert "Compiling" not in process.log, f"the image lacks a kernel that {name} needs"
        assert "damaged" not in process.log
        assert process.stop() == 0
    assert not healthy("tx")


def lend_kernels(installed):
    """Saves compiling them again. A kernel is used only if all its sources are the same."""
    for kernel in (ROOT / "vadmux").rglob("*.nb[ic]"):
        copy = installed / kernel.relative_to(ROOT)
        if copy.parent.parent.is_dir():
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(kernel, copy)
    for source in (installed / "vadmux").rglob("*.py"):
        if (own := ROOT / source.relative_to(installed)).exists():
            shutil.copystat(own, source)


def test_the_demo_runs_when_installed_from_git(tmp_path):
    need((ROOT / ".git").exists(), "a git checkout")
    install = ["install", "--quiet", "--no-deps", "--target", tmp_path, f"git+{ROOT.as_uri()}"]
    subprocess.run([sys.executable, "-m", "pip", *install], env=offline_environment(), check=True)
    lend_kernels(tmp_path)
    assert not list((tmp_path / "vadmux").rglob("*.pyc"))
    demo = [tmp_path / "bin" / "vadmux", "demo", "--seconds", "3", "--json"]
    environment = offline_environment() | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(demo, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["data_intact"]
    assert list((tmp_path / "vadmux").rglob("*.pyc")), "another copy of vadmux ran"
