"""Runs a Python file of the user's: a topology or a script."""

from __future__ import annotations

import runpy
import sys
import traceback
from pathlib import Path
from types import TracebackType
from typing import Any

from ryu_vnf_app.model.errors import InputError


def require_python(file: Path) -> None:
    """Raises InputError unless it can be read and compiled. None of it runs."""
    try:
        compile(file.read_bytes(), str(file), "exec")
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}", str(file)) from None
    except (SyntaxError, ValueError) as error:
        raise InputError(
            getattr(error, "msg", str(error)), str(file), getattr(error, "lineno", None)
        ) from None


def names_of(file: Path) -> dict[str, Any]:
    """What it defines. It can import the modules beside it."""
    sys.path.insert(0, str(file.absolute().parent))
    return runpy.run_path(str(file))


def own_part(error: BaseException, file: Path) -> TracebackType | None:
    """The traceback from where it enters the file."""
    step = error.__traceback__
    while step is not None and step.tb_frame.f_code.co_filename != str(file):
        step = step.tb_next
    return step


def fault_in(file: Path, error: Exception) -> InputError:
    lines = [each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == str(file)]
    return InputError(f"{type(error).__name__}: {error}", str(file), lines[-1] if lines else None)
