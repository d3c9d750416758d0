import pytest

from tests.sip.rig import Rig


@pytest.fixture
def rig():
    return Rig()
