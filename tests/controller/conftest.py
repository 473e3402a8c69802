import pytest

from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.steering.labels import Label
from ryu_vnf_app.steering.parts import NextHop


def make_sets_repeatable(monkeypatch):
    """With this and a fixed PYTHONHASHSEED, as `make test` has, a seed always gives the same run."""
    monkeypatch.setattr(Flow, "__hash__", lambda flow: hash(flow.id), raising=False)
    monkeypatch.setattr(NextHop, "__hash__", lambda next_hop: next_hop.id, raising=False)
    monkeypatch.setattr(Label, "__hash__", lambda label: label.digest, raising=False)


@pytest.fixture
def repeatable_sets(monkeypatch):
    make_sets_repeatable(monkeypatch)
