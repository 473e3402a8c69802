from pathlib import Path

import pytest

from ryu_vnf_app.model import InputError

SAMPLES = Path(__file__).with_name("samples")
RELEASED = Path(__file__).with_name("released")


def changed(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    return text.replace(old, new, 1)


def assert_refused(load, path, line, words):
    with pytest.raises(InputError) as caught:
        load(path)
    assert (caught.value.file, caught.value.line) == (str(path), line), caught.value
    assert words in caught.value.cause
