"""Builds and runs the image with buildah, which needs no Docker engine, no registry and no cgroups."""

import json
import re
import subprocess
from pathlib import Path

from testbed.places import ROOT

BASE, WHEELS = ROOT / ".venv/base.tar", ROOT / ".venv/wheels"
DOCKERFILE = ROOT / "deploy/Dockerfile"
# By default buildah raises these limits, which root may not do inside a container.
_LIMITS = ("--ulimit", "nofile=4096:4096", "--ulimit", "nproc=16384:16384")
_CHROOT = ("--isolation", "chroot")
_BASE_VARIABLES = ("PATH=/usr/local/bin:/usr/sbin:/usr/bin", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels")


class Image:
    """The image of deploy/Dockerfile, and its containers. They share the caller's network."""

    def __init__(self, storage):
        self._buildah = ["buildah", "--storage-driver", "overlay"]
        self._buildah += ["--root", storage / "root", "--runroot", storage / "run"]

    def buildah(self, *arguments):
        done = subprocess.run([*self._buildah, *arguments], capture_output=True, text=True)
        if done.returncode:
            raise ChildProcessError(done.stdout + done.stderr)
        return done.stdout.strip()

    def make_base(self):
        """A plain Debian with Python takes the name of each image that the Dockerfile starts from."""
        container = self.buildah("from", "scratch")
        self.buildah("add", container, BASE, "/")
        self.buildah("config", *(f"--env={each}" for each in _BASE_VARIABLES), container)
        base = self.buildah("commit", "--quiet", "--rm", container)
        self.buildah("tag", base, *re.findall(r"^FROM (\S+)", DOCKERFILE.read_text(), re.MULTILINE))

    def build(self, *options):
        # Only Docker's format has a place for the health check.
        offline = "--pull-never", "--format", "docker", "--volume", f"{WHEELS}:/wheels:ro"
        self.buildah("build", *_CHROOT, *_LIMITS, *offline, "--file", DOCKERFILE, *options, ROOT)

    def container(self, environment, *options):
        """A new container, with no capabilities, as in docker-compose.yml."""
        name = self.buildah("from", "--pull-never", *_LIMITS, "vadmux")
        variables = (f"--env={key}={value}" for key, value in environment.items())
        run = [*self._buildah, "run", *_CHROOT, "--cap-drop", "all", *variables, *options, name, "--"]
        settings = json.loads(self.buildah("inspect", name))["Docker"]["config"]
        return Container(run, Path(self.buildah("mount", name)), settings["Healthcheck"]["Test"][1:])


class Container:
    """A container of the image. `run` goes before a command that is to run in it."""

    def __init__(self, run, root, health_check):
        self.run, self._root, self._health_check = run, root, health_check
        self._first_kernels = self._kernels()
        assert self._first_kernels

    def is_healthy(self):
        return subprocess.run([*self.run, *self._health_check], stdin=subprocess.DEVNULL).returncode == 0

    def compiled(self):
        """The kernels that the image lacked."""
        return sorted({name.partition("-")[0] for name, _ in self._kernels() - self._first_kernels})

    def _kernels(self):
        return {(path.name, path.stat().st_mtime) for path in (self._root / "home").rglob("*.nbc")}
