"""One line of the doctor's report."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal


@dataclass(frozen=True)
class Finding:
    level: Literal["ok", "warning", "fault"]
    check: str
    message: str
    remedy: str | None = None

    def __str__(self) -> str:
        lines = [f"{self.level:<8}{self.check}: {self.message}"]
        if self.remedy:
            lines.append(f"{'':<8}Remedy: {self.remedy}")
        # Names come from switches and files, and must not drive the terminal.
        return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


fine = partial(Finding, "ok")
warning = partial(Finding, "warning")
fault = partial(Finding, "fault")
