"""Every name, argument, default, option, environment variable and metric of a release is still there."""

import asyncio
import json
import subprocess
import sys
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

import vadmux
from testbed.places import ROOT
from testbed.processes import HOST, fetch
from tests.released.releases import FIRST, LATEST, SECOND, checked_out, run_from

# What running nodes of the latest release took and served. It is stored, so that no release need be compiled.
RECORDED = json.loads((ROOT / "tests" / "stored" / "interface-0.4.json").read_text())

# The type of `stats().trunk.plan` depends on the trunk's format, so its fields are checked on a running node.
PLAN_FIELDS = {f"NodeStats.trunk.plan has {name}" for name in ("talkers", "bearers", "bit_dropping")}


@cache
def offered_by(root):
    command = [sys.executable, Path(__file__).with_name("describe.py")]
    done = subprocess.run(command, capture_output=True, text=True, **run_from(root))
    assert done.returncode == 0, done.stderr
    return set(json.loads(done.stdout))


def test_all_that_the_latest_release_offered_remains():
    offered = offered_by(checked_out(LATEST))
    assert "vadmux tx reads --max-wait-ms from VADMUX_MAX_WAIT_MS" in offered
    # No share at all and a share of 0 are the same trunk.
    same = {"vadmux trunk takes --modem-share, by default None"}
    assert sorted(offered - offered_by(ROOT) - same - PLAN_FIELDS) == []


@pytest.mark.slow
@pytest.mark.parametrize("commit", [FIRST, SECOND])
def test_all_that_earlier_releases_offered_remains(commit):
    # These two have the same value still, but the command no longer fills it in.
    moved = {
        "vadmux trunk takes --activity, by default 0.4",
        "vadmux trunk takes --talkspurt-s, by default 1.0",
    }
    assert sorted(offered_by(checked_out(commit)) - offered_by(ROOT) - moved - PLAN_FIELDS) == []


@pytest.mark.parametrize("opener", ["dial", "answer"])
def test_a_node_takes_every_released_keyword_with_its_default(opener):
    opener = getattr(vadmux, opener)
    opener(f"{HOST}:9", voice=vadmux.VoiceSettings(), **RECORDED["node keywords"])
    with pytest.raises((TypeError, vadmux.VadmuxError), match="no_such_keyword"):
        opener(f"{HOST}:9", no_such_keyword=1)


def metrics_at(port):
    """Each series as its type, its name and the names of its labels."""
    families = text_string_to_metric_families(fetch(port, "/metrics")[1].decode())
    return {
        " ".join([family.type, sample.name, *sorted(sample.labels)])
        for family in families
        for sample in family.samples
        if sample.name.startswith("vadmux_")
    }


@pytest.mark.parametrize(("kind", "options"), [("call", {}), ("trunk", {"talkers": 4, "bearers": 2})])
def test_a_node_keeps_its_metrics_and_attributes(kind, options):
    async def scrape():
        async with vadmux.answer(f"{HOST}:0", http=f"{HOST}:0", **options) as node:
            assert node.address.port and node.data_address is node.sip_address is None
            assert isinstance(node.channels[0], vadmux.Channel)
            if kind == "trunk":
                plan = node.stats().trunk.plan
                assert (plan.talkers, plan.bearers, plan.bit_dropping) == (4, 2, False)
            return await asyncio.to_thread(metrics_at, urlsplit(node.console_url).port)

    assert sorted(set(RECORDED[f"{kind} metrics"]) - asyncio.run(scrape())) == []


def test_a_link_keeps_its_metrics(bench):
    link = bench.link().wait_until("/metrics")
    assert sorted(set(RECORDED["link metrics"]) - metrics_at(link.http)) == []
