import pytest
from hypothesis import HealthCheck, settings

from testbed.places import CORPUS
from testbed.processes import Bench
from tests.support import need

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=50, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def corpus():
    need(CORPUS.is_dir(), "the speech corpus in ../shared/corpus")
    return CORPUS


@pytest.fixture
def cli(capfd):
    """Run a command in this process. Returns its exit status, standard output and standard error."""
    from vadmux.cli.main import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return (status, *capfd.readouterr())

    return call


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path) as bench:
        yield bench
    for log in tmp_path.glob("*.log"):
        assert "Traceback" not in log.read_text()


def pytest_collection_modifyitems(items):
    """Long tests that mostly wait are spread among the rest, so that the workers don't all wait at once."""
    waiting = [item for item in items if "bench" in item.fixturenames]
    others = [item for item in items if "bench" not in item.fixturenames]
    share = len(others) // (len(waiting) + 1) * 3 // 4
    for index, item in enumerate(waiting):
        others.insert(index * (share + 1), item)
    items[:] = sorted(others, key=lambda item: not item.get_closest_marker("first"))
