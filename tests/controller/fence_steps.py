"""Switches off one step of the fence, to show that the tests need it."""

from collections import deque

from ryu_vnf_app.controller.fence import Fence
from ryu_vnf_app.controller.sync.punting import Punting

STEPS = ["old-punt-rules", "holding", "barriers", "removal", "grace"]


def _confirmed_long_enough(punting):
    grace, updates = punting._world.grace, punting._dataplane.updates
    history = vars(punting).setdefault("history", deque())
    history.append((grace.now, updates.confirmed_before))
    while len(history) > 1 and grace.is_over(history[1][0]):
        history.popleft()
    return history[0][1] if grace.is_over(history[0][0]) else 0


def switch_off(step, monkeypatch):
    if step == "old-punt-rules":
        monkeypatch.setattr(Fence, "old_punts", {})
    elif step == "holding":
        monkeypatch.setattr(Fence, "closes", lambda fence, flow, directions: False)
    else:
        clean_before = {
            "barriers": lambda punting: punting._world.grace.began_at,
            "removal": _confirmed_long_enough,
            "grace": lambda punting: punting._dataplane.updates._removals.clean_before,
        }[step]
        original = Punting.paths_are_current

        def hastily(punting):
            punting._world.fence.advance(clean_before(punting))
            original(punting)

        monkeypatch.setattr(Punting, "paths_are_current", hastily)
