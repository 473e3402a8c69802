"""Lets Ryu 4.34 start with today's eventlet, and both managers start without their libraries' warnings.

It changes only the copies in this virtual environment.
"""

import importlib.util
import sys
from pathlib import Path

# eventlet 0.30.3 dropped this name. Ryu needs it only for WebSockets, but imports it at start-up.
BROKEN = "    from eventlet.wsgi import ALREADY_HANDLED\n"
MENDED = "    import eventlet.wsgi\n    ALREADY_HANDLED = getattr(eventlet.wsgi, 'ALREADY_HANDLED', None)\n"
# An application is loaded too late to hide these. Its own warnings stay, and PYTHONWARNINGS shows all.
IMPORTS = "import sys\n\nfrom "
QUIET_IMPORTS = """import sys
import warnings

if not sys.warnoptions:
    warnings.filterwarnings('ignore', module=r'(dns|eventlet|os_ken|oslo_[a-z]+|ryu)([.]|$)')

from """


def mend(package, name, old, new):
    spec = importlib.util.find_spec(package)
    if spec is None:
        sys.exit(f"{package} is not installed.")
    file = Path(spec.origin).resolve().parent / name
    if sys.prefix == sys.base_prefix or Path(sys.prefix).resolve() not in file.parents:
        sys.exit(f"{file} is not in a virtual environment, so it is left as it is.")
    text = file.read_text()
    if old in text:
        file.write_text(text.replace(old, new))


def main():
    mend("ryu", "app/wsgi.py", BROKEN, MENDED)
    for package in ("ryu", "os_ken"):
        mend(package, "cmd/manager.py", IMPORTS, QUIET_IMPORTS)


if __name__ == "__main__":
    main()
