import pytest

from tests.support.evaluations import Scripted


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def model(endpoint):
    scripted = Scripted(endpoint)
    yield scripted
    scripted.release.set()
