"""Runs the Dockerfile and docker-compose.yml with no Docker engine. Only addresses and paths are changed."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from testbed.places import ROOT
from testbed.processes import HOST, free_port
from tests.support import need

_PATHS = re.compile(r"(?<![\w*])/(?:opt|home|usr/src)/vadmux")
_NOT_INHERITED = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
_BIND = re.compile(r"0\.0\.0\.0:(\d+)")


def offline_environment():
    """pip finds only the packages that `make test` has fetched."""
    wheels = ROOT / ".venv" / "wheels"
    need(wheels.is_dir(), "the packages that `make test` fetches")
    own = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
    return own | {"PIP_NO_INDEX": "1", "PIP_COMPILE": "0", "PIP_FIND_LINKS": wheels.as_uri()}


class Image:
    """A folder that stands for the image's root."""

    def __init__(self, root):
        self.root = root
        self.environment = offline_environment()
        self.environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.folder = self.health_check = None
        lines = (ROOT / "deploy" / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
        for line in lines:
            self._follow(*self.moved(line).partition(" ")[::2])

    def moved(self, text):
        return _PATHS.sub(lambda path: f"{self.root}{path[0]}", text)

    def _follow(self, instruction, rest):
        if instruction == "WORKDIR":
            self.folder = Path(rest)
            self.folder.mkdir(parents=True)
        elif instruction == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            for source in sources:
                if (ROOT / source).is_dir():
                    shutil.copytree(
                        ROOT / source, self.folder / target, ignore=shutil.ignore_patterns("__py*")
                    )
                else:
                    shutil.copy(ROOT / source, self.folder / target)
        elif instruction in ("ARG", "ENV"):
            words = shlex.split(rest.replace("${PATH}", self.environment["PATH"]))
            self.environment |= dict(word.split("=", 1) for word in words)
        elif instruction == "RUN" and not rest.startswith("useradd"):
            subprocess.run(["sh", "-c", rest], cwd=self.folder, env=self.environment, check=True)
        elif instruction == "HEALTHCHECK":
            self.health_check = json.loads(rest.partition("CMD")[2])


class Compose:
    """The vadmux services of `docker compose --profile trunk up`. Each port is moved to a free one."""

    def __init__(self, image):
        self._image = image
        text = re.sub(r"\$\{\w+:-(.*?)\}", r'"\1"', (ROOT / "docker-compose.yml").read_text())
        services = yaml.safe_load(text)["services"].items()
        self.services = {
            name: each
            for name, each in services
            if "build" in each and each.get("profiles", ["trunk"]) == ["trunk"]
        }
        self.ports = {
            (name, port): free_port()
            for name, each in self.services.items()
            for port in _BIND.findall(str(each))
        }

    def moved(self, text, own_name=None):
        """A KeyError here means that a service dials a port that the other does not listen on."""
        text = _BIND.sub(rf"{own_name}:\1", self._image.moved(text))
        pattern = rf"(?<![\w-])({'|'.join(self.services)}):(\d+)"
        return re.sub(pattern, lambda place: f"{HOST}:{self.ports[place.groups()]}", text)

    def command(self, name):
        return shlex.split(self.moved(self.services[name]["command"], name))

    def environment(self, name):
        own = self.services[name].get("environment", {})
        return self._image.environment | {key: self.moved(value, name) for key, value in own.items()}
