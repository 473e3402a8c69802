"""Work in a real thread, in a process whose locks are green, as os-ken makes them."""

import subprocess
import sys

# The loop holds both locks while the thread reads a file, and lets go once the thread is about to log.
PROGRAM = """
import eventlet
eventlet.monkey_patch(thread=True)
import io, logging, sys
import pydantic.main
from ryu_vnf_app.formats import load_config
from ryu_vnf_app.openflow.blocking import in_a_thread, share_no_green_lock

log = io.StringIO()
logging.basicConfig(stream=log)
share_no_green_lock()
reached = eventlet.patcher.original("threading").Event()

def work():
    config = load_config(sys.argv[1])
    reached.set()
    logging.warning("read %s", config.policies[0].name)

(handler,) = logging.getLogger().handlers
with getattr(pydantic.main, "_rebuild_lock", handler.lock), handler.lock:
    thread = eventlet.spawn(in_a_thread, work)
    while not reached.is_set():
        eventlet.sleep(0.01)
    for _ in range(100):
        eventlet.sleep(0.001)
thread.wait()
print(log.getvalue())
"""


def test_a_reload_ends_though_the_loop_builds_a_model_and_logs_meanwhile(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("policies: [{name: web, match: {dst: 10.0.0.1}, chain: []}]\n")
    done = subprocess.run([sys.executable, "-c", PROGRAM, path], capture_output=True, text=True, timeout=120)
    assert "read web" in done.stdout, done.stderr
