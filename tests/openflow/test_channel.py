"""What happens to an exception, by whose fault it is. And work that must not stop the loop."""

import gc
import socket
import struct
import threading
import weakref
from itertools import permutations
from types import SimpleNamespace

import eventlet
import pytest
from greenlet import GreenletExit

from ryu_vnf_app.openflow.blocking import in_a_thread
from ryu_vnf_app.openflow.channel import Channel
from ryu_vnf_app.openflow.features import PORT
from ryu_vnf_app.openflow.session import (
    ECHO_REPLY,
    ECHO_REQUEST,
    GROUP_FEATURES,
    HEADER,
    METER_FEATURES,
    MULTIPART_REPLY,
    PORT_STATUS,
    PORTS,
    TABLE_FEATURES,
    Session,
)

ECHO = struct.pack("!4sd", b"vnf?", 1.0)


def fail(*_):
    raise ValueError("a fault of the controller's own")


def message(kind, body):
    return HEADER.pack(4, kind, HEADER.size + len(body), 1) + body


@pytest.fixture
def bench():
    happened = []

    def stop():
        happened.append("stopped")
        raise GreenletExit

    channel = Channel(stop)
    channel.controller = SimpleNamespace(set_time=lambda now: None, busy=False, on_echo=fail)
    ours, switch = socket.socketpair()
    connection = channel.wrap(ours)
    connection.session = Session(1, channel.controller, print)
    connection.session.announced = True

    def deliver(data):
        switch.sendall(data)
        eventlet.sleep(0)
        eventlet.sleep(0)  # the hub has now polled
        channel.read_all()

    yield SimpleNamespace(
        channel=channel, happened=happened, deliver=deliver, connection=connection, switch=switch
    )
    connection.close()
    switch.close()


def test_a_fault_of_the_controller_ends_it_and_blames_no_switch(bench):
    with pytest.raises(GreenletExit):
        bench.deliver(message(ECHO_REPLY, ECHO))
    assert bench.happened == ["stopped"]


@pytest.mark.parametrize(("kind", "body"), [(ECHO_REPLY, ECHO[:-1]), (PORT_STATUS, bytes(8))])
def test_a_message_that_makes_no_sense_costs_only_its_connection(bench, kind, body):
    bench.deliver(message(kind, body))
    assert bench.happened == [] and bench.connection.recv(8) == b""  # which tells the manager that it is over


def test_the_manager_gets_its_own_messages_whole_however_they_are_cut(bench):
    heard = []
    bench.channel.controller.on_echo = lambda dpid, sent_at: heard.append(sent_at)
    theirs = message(ECHO_REQUEST, b"anyone there?")
    for byte in message(ECHO_REPLY, ECHO) + theirs:
        bench.deliver(bytes([byte]))
    assert heard == [1.0] and bench.connection.recv(8) == theirs


def test_a_switch_that_does_not_read_blocks_nothing_and_later_gets_all_in_order(bench):
    frames = [bytes([number]) * 60_000 for number in range(100)]
    for frame in frames:
        bench.connection.session.emit(frame, [1], 2)
    expected, received = b"".join(bench.connection.session.outbox), b""
    assert not bench.connection.flush()
    theirs = message(ECHO_REPLY, b"")
    manager = eventlet.spawn(bench.connection.sendall, theirs)
    eventlet.sleep(0)
    while len(received) < len(expected + theirs):
        bench.connection.flush()
        received += bench.switch.recv(1 << 20)
    manager.wait()
    assert received == expected + theirs


def test_a_session_with_unanswered_questions_is_freed_without_the_cycle_collector(bench):
    bench.connection.session.read_counters()
    session = weakref.ref(bench.connection.session)
    gc.disable()
    try:
        bench.connection.hang_up()
        assert session() is None
    finally:
        gc.enable()


def test_a_fault_after_background_work_ends_it_too(bench):
    bench.channel.background(lambda: None, fail)
    eventlet.sleep(0)
    assert bench.happened == ["stopped"]


def test_the_loop_goes_on_during_blocking_work_whose_exception_reaches_its_caller(bench):
    loop_has_run = threading.Event()
    eventlet.spawn(loop_has_run.set)
    assert in_a_thread(lambda: loop_has_run.wait(30))
    with pytest.raises(ValueError, match="own"):
        in_a_thread(fail)
    assert bench.happened == []


FEATURES = {
    TABLE_FEATURES: b"",
    GROUP_FEATURES: struct.pack("!10I", 0xF, 1, *[100] * 4, *[0] * 4),
    METER_FEATURES: struct.pack("!IIIBB2x", 100, 2, 0xF, 1, 1),
    PORTS: PORT.pack(1, bytes(6), b"eth1", 0, 0, 0, 0),
}


def greet_and_answer(kinds):
    session, introduced, waiting = Session(1, None, print), [], []
    session.greet(lambda *facts: introduced.append(facts), waiting.append)
    xids = {int.from_bytes(each[8:10], "big"): HEADER.unpack_from(each)[3] for each in session.outbox[1:]}
    for kind in kinds:
        assert introduced == []
        session.receive(MULTIPART_REPLY, xids[kind], struct.pack("!HH4x", kind, 0) + FEATURES[kind])
        while session.calls:
            session.calls.pop(0)()
    return session, introduced, waiting


def test_a_switch_may_describe_itself_in_any_order():
    for order in permutations(FEATURES):
        session, introduced, waiting = greet_and_answer(order)
        session.announced = True
        for call in waiting:
            call()
        ((abilities, ports, undescribed),) = introduced
        assert abilities.failover and abilities.meters and len(ports) == 1 and not undescribed, order


def test_a_switch_that_ignores_a_question_is_introduced_later():
    _, introduced, (later,) = greet_and_answer([PORTS, GROUP_FEATURES, TABLE_FEATURES])
    assert introduced == []
    later()
    ((abilities, _, undescribed),) = introduced
    assert abilities.failover and not abilities.meters and undescribed == ["meters"]
