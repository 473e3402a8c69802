import shutil
from pathlib import Path

import pytest

from ryu_vnf_app.controller.store import Store
from ryu_vnf_app.model.errors import RunError


def test_a_state_of_version_1_opens_whole(tmp_path):
    shutil.copy(Path(__file__).with_name("state-v1.json"), tmp_path / "state.json")
    store = Store(tmp_path)
    state, (policy,) = store.state, store.state.policies
    assert store.damage is None
    assert (state.drained, state.switches, state.probed) == (["fw-a"], [1, 1 << 60], ["fw-b"])
    assert state.levels == {"web/10": 64}
    assert state.sites[1].command == ["/usr/local/bin/vnf"]
    assert (str(policy.match.src), policy.match.dst_port, policy.chain) == (
        "10.0.0.0/24",
        ((80, 80), (8000, 8099)),
        ["fw"],
    )
    store.update(drained=[])
    store.close()
    assert Store(tmp_path).state == state.model_copy(update={"drained": []})


def test_a_second_controller_is_refused(tmp_path):
    first = Store(tmp_path)
    with pytest.raises(RunError, match="in use by another controller"):
        Store(tmp_path)
    first.close()


def test_a_newer_state_is_refused_and_left_as_it_is(tmp_path):
    (tmp_path / "state.json").write_text('{"version": 3}')
    with pytest.raises(RunError, match="newer release"):
        Store(tmp_path)
    assert (tmp_path / "state.json").read_text() == '{"version": 3}'


@pytest.mark.parametrize("content", [b"", b"[]", b"\xff\xfe\xfd", b'{"policies": [1]}', b"[" * 100_000])
def test_a_damaged_state_is_set_aside(tmp_path, content):
    (tmp_path / "state.json").write_bytes(content)
    assert "is damaged" in Store(tmp_path).damage
    assert [file.read_bytes() for file in tmp_path.glob("state.json*")] == [content]


def test_a_failed_write_changes_nothing(tmp_path):
    store = Store(tmp_path)
    (tmp_path / "state.new").mkdir()
    with pytest.raises(RunError, match="cannot be written"):
        store.update(drained=["fw-a"])
    assert store.state.drained == []
