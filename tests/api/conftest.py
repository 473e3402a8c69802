import pytest

from tests.api.fake import FakeController, serving


@pytest.fixture
def controller():
    return FakeController()


@pytest.fixture
def url(controller):
    with serving(controller) as address:
        yield address
