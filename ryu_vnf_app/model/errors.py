"""The errors that users see."""

from __future__ import annotations


class InputError(Exception):
    """Bad input, with its place where that is known."""

    def __init__(self, cause: str, file: str | None = None, line: int | None = None) -> None:
        super().__init__(cause, file, line)
        self.cause, self.file, self.line = cause, file, line

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line) if part is not None)
        return f"{place}: {self.cause}" if place else self.cause


class RunError(Exception):
    """Something failed while running, and the message says all that the user needs."""


class InvalidPlan(Exception):
    """A plan breaks a limit of its problem."""


class FieldError(ValueError):
    """A fault that spans fields. `path` leads from the model that raises it to the value at fault."""

    def __init__(self, cause: str, *path: str | int) -> None:
        super().__init__(cause)
        self.cause, self.path = cause, path
