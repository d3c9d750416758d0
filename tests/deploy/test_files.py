"""The deployment files, held against the linters and schemas of the tools that read them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from testbed.places import ROOT
from tests.support import need

TOOLS = Path(sys.executable).parent
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.mark.parametrize(
    "command",
    [
        [TOOLS / "hadolint", "deploy/Dockerfile", "deploy/network.Dockerfile"],
        [TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml"],
        [
            TOOLS / "check-jsonschema",
            "--builtin-schema",
            "vendor.github-workflows",
            ".github/workflows/test.yml",
        ],
        ["promtool", "check", "config", "deploy/prometheus/prometheus.yml"],
        ["promtool", "test", "rules", "deploy/prometheus/alerts_test.yml"],
    ],
    ids=["Dockerfile", "compose", "workflow", "scrape", "alerts"],
)
def test_the_tool_accepts_the_file(command):
    need(shutil.which(command[0]), command[0])
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_promtool_sees_every_alert_fire():
    rules, tests = (
        yaml.safe_load((ROOT / "deploy/prometheus" / name).read_text())
        for name in ("alerts.yml", "alerts_test.yml")
    )
    cases = [case for test in tests["tests"] for case in test["alert_rule_test"]]
    fired = {case["alertname"] for case in cases if case.get("exp_alerts")}
    assert fired == {rule["alert"] for group in rules["groups"] for rule in group["rules"]}


@pytest.mark.parametrize("name", SERVICES)
def test_images_are_pinned_and_ports_stay_on_loopback(name):
    service = SERVICES[name]
    assert "build" in service or service["image"].split(":")[1].count(".") == 2
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert all((ROOT / volume.split(":")[0]).is_dir() for volume in service.get("volumes", []))


def test_only_the_containers_that_make_tun_devices_have_a_capability():
    added = {name: service["cap_add"] for name, service in SERVICES.items() if "cap_add" in service}
    assert added == {"site": ["NET_ADMIN"], "office": ["NET_ADMIN"]}
    assert all(service["cap_drop"] == ["ALL"] for service in SERVICES.values() if "build" in service)


def test_a_dask_worker_has_a_memory_limit_of_its_own():
    assert "--memory-limit" in SERVICES["worker"]["command"].split()


@pytest.mark.parametrize("name", ["vadmux.json", "vadmux-trunk.json"])
def test_every_panel_asks_the_provisioned_prometheus(name):
    grafana = ROOT / "deploy" / "grafana"
    (source,) = yaml.safe_load((grafana / "datasources" / "prometheus.yml").read_text())["datasources"]
    panels = json.loads((grafana / "dashboards" / name).read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels if panel["type"] != "row"} == {source["uid"]}
    assert source["url"] == "http://prometheus:" + SERVICES["prometheus"]["ports"][0].rpartition(":")[2]
