"""What happens to an exception, by whose fault it is. And work that must not stop the loop."""

import struct
import threading
from types import SimpleNamespace

import eventlet
import pytest
from greenlet import GreenletExit

from ryu_vnf_app.openflow.channel import Channel
from ryu_vnf_app.openflow.session import ECHO_REPLY, HEADER, PORT_STATUS, Session

ECHO = struct.pack("!4sd", b"vnf?", 1.0)


def fail(*_):
    raise ValueError("a fault of the controller's own")


@pytest.fixture
def bench():
    happened = []

    def stop():
        happened.append("stopped")
        raise GreenletExit

    channel = Channel(stop)
    channel.controller = SimpleNamespace(set_time=lambda now: None, busy=False, on_echo=fail)
    session = Session(1, channel.controller, print)
    session.announced = True
    tap = SimpleNamespace(session=session, hang_up=lambda: happened.append("hung up"))

    def receive(kind, body):
        channel.handle(tap, [(kind, 1, HEADER.pack(4, kind, HEADER.size + len(body), 1) + body)])

    return SimpleNamespace(channel=channel, happened=happened, receive=receive)


def test_a_fault_of_the_controller_ends_it_and_blames_no_switch(bench):
    with pytest.raises(GreenletExit):
        bench.receive(ECHO_REPLY, ECHO)
    assert bench.happened == ["stopped"]


@pytest.mark.parametrize(("kind", "body"), [(ECHO_REPLY, ECHO[:-1]), (PORT_STATUS, bytes(8))])
def test_a_message_that_makes_no_sense_costs_only_its_connection(bench, kind, body):
    bench.receive(kind, body)
    assert bench.happened == ["hung up"]


def test_a_fault_after_background_work_ends_it_too(bench):
    bench.channel.background(lambda: None, fail)
    eventlet.sleep(0)
    assert bench.happened == ["stopped"]


def test_the_loop_goes_on_during_blocking_work_whose_exception_reaches_its_caller(bench):
    loop_has_run = threading.Event()
    eventlet.spawn(loop_has_run.set)
    assert bench.channel.blocking(lambda: loop_has_run.wait(30))
    with pytest.raises(ValueError, match="own"):
        bench.channel.blocking(fail)
    assert bench.happened == []
