"""Every test here that takes `box` or `kind` runs against each back end."""

import pytest

from tests.support.sandboxes import KINDS, open_box


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def box(kind, tmp_path_factory):
    """One sandbox for all of a module's tests."""
    with open_box(kind, tmp_path_factory.mktemp(kind)) as opened:
        yield opened
