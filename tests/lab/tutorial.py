"""Follows a page of the manual: saves its files, types its commands, and compares what they print."""

import re
import shlex
from contextlib import ExitStack

from tests.lab.commands import started
from tests.live.harness import wait_for

_BLOCK = re.compile(r"(?:as `(\S+)`:\s+)?```(\w+)\n(.*?)```", re.DOTALL)
_COMMAND = re.compile(r"^(?:mininet>|\$) (.*)\n", re.MULTILINE)
# What is measured may differ. Numbers within names and addresses may not, nor the share of lost pings.
_FIGURE = re.compile(r"(?<![\w.:-])(?<!ttl=)\d+(?:\.\d+|(?::\d\d)+)?(?![\d.:%]| received| packets)")
_DONE = "--done--"


def pattern(shown, exact_losses=True):
    """Of the output that a page shows."""
    lines = []
    for line in shown.splitlines():
        line = " ".join(line.split())
        if not exact_losses:
            line = re.sub(r"\d+ received, [\d.]+% packet loss.*", "\1", line)
        line = (
            re.escape(_FIGURE.sub("\0", line))
            .replace("\0", r"[\d.:]+")
            .replace("\1", r"[1-9]\d\d received.*")
        )
        lines.append(r"(?:.*\n)*?" if line == re.escape("...") else line + r"\n")
    return re.compile("".join(lines))


def plain(printed):
    return "".join(" ".join(line.split()) + "\n" for line in printed.splitlines())


def _type(lab, command):
    lab.stdin.write(f"{command}\nsh echo {_DONE}\n")
    lab.stdin.flush()
    return plain("".join(iter(lambda: lab.stdout.readline() or f"{_DONE}\n", f"{_DONE}\n")))


def _expect(lab, command, shown):
    printed = []

    def matches():
        printed.append(_type(lab, command))
        return pattern(shown).fullmatch(printed[-1])

    try:
        # A reader is told to wait before asking. All else is typed once.
        assert wait_for(matches, command) if command.startswith("sh vnfctl") else matches()
    except AssertionError:
        raise AssertionError(f"`{command}` printed\n{printed[-1]}\nand the page shows\n{shown}") from None


def follow(text, vnfctl, folder):
    """Returns how many commands it has run. `vnfctl` is a list of words."""

    def start(command):
        words = shlex.split(command)[2:]
        return running.enter_context(started([*vnfctl, *words], cwd=folder))

    count = 0
    with ExitStack() as running:
        for name, language, body in _BLOCK.findall(text):
            if name:
                (folder / name).write_text(body)
            elif language == "sh" and body.startswith("sudo $VNFCTL"):
                lab = start(body)
                greeting = _type(lab, "")
                assert "Dashboard" in greeting, greeting
            _, *steps = _COMMAND.split(body) if language == "console" else [""]
            for command, shown in zip(steps[::2], steps[1::2]):
                count += 1
                if command == "exit":
                    lab.communicate("exit\n", timeout=60)
                    running.close()
                elif command.startswith("sudo $VNFCTL"):
                    script = start(command)
                    printed = plain(script.communicate(timeout=120)[0])
                    assert script.returncode == 0 and pattern(shown, False).fullmatch(printed), printed
                else:
                    _expect(lab, command, shown)
    return count
