"""Runs image_checks.py in namespaces of its own, which no packet leaves and no mount or process outlives."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from testbed.places import ROOT
from testbed.processes import HOST
from tests.deploy.image import BASE, WHEELS
from tests.support import need

_UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
# buildah leaves locks and caches in these folders whatever its root, so each gets a throwaway layer.
_PREPARE = """
    ip link set lo up
    mount -t tmpfs tmpfs storage
    for folder in /etc /var/cache /var/lib; do
        mkdir -p storage/upper$folder storage/work$folder
        layers=lowerdir=$folder,upperdir=$PWD/storage/upper$folder,workdir=$PWD/storage/work$folder
        mount -t overlay -o $layers overlay $folder
    done
    mount --bind hosts /etc/hosts
    TMPDIR=$PWD/storage exec "$@"
"""


@pytest.mark.slow
@pytest.mark.first
def test_the_image_builds_and_runs_the_live_features(tmp_path):
    need(os.geteuid() == 0, "root")
    for program in "buildah", "unshare", "ip", "prometheus", "baresip":
        need(shutil.which(program), program)
    need(subprocess.run([*_UNSHARE, "true"]).returncode == 0, "namespaces")
    need(sys.version_info[:2] == (3, 11), "Python 3.11, whose wheels suit the image")
    need(BASE.exists() and WHEELS.is_dir(), "debootstrap, and what `make test-image` fetches")
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    (tmp_path / "hosts").write_text("".join(f"{HOST} {name}\n" for name in ("localhost", *services)))
    (tmp_path / "storage").mkdir()
    checks = Path(__file__).with_name("image_checks.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp", "logs", checks]
    assert subprocess.run([*_UNSHARE, "sh", "-ec", _PREPARE, "sh", *command], cwd=tmp_path).returncode == 0
