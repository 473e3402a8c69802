"""Lets Ryu 4.34 start with today's eventlet. It changes only the copy of Ryu in this virtual environment."""

import importlib.util
import sys
from pathlib import Path

# eventlet 0.30.3 dropped this name. Ryu needs it only for WebSockets, but imports it at start-up.
BROKEN = "    from eventlet.wsgi import ALREADY_HANDLED\n"
MENDED = "    import eventlet.wsgi\n    ALREADY_HANDLED = getattr(eventlet.wsgi, 'ALREADY_HANDLED', None)\n"


def main():
    spec = importlib.util.find_spec("ryu")
    if spec is None:
        sys.exit("Ryu is not installed.")
    file = Path(spec.origin).resolve().parent / "app" / "wsgi.py"
    if sys.prefix == sys.base_prefix or Path(sys.prefix).resolve() not in file.parents:
        sys.exit(f"{file} is not in a virtual environment, so it is left as it is.")
    text = file.read_text()
    if BROKEN in text:
        file.write_text(text.replace(BROKEN, MENDED))


if __name__ == "__main__":
    main()
