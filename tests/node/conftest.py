import pytest

from tests.node.processes import Bench


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path) as bench:
        yield bench
    for log in tmp_path.glob("*.log"):
        assert "Traceback" not in log.read_text()
