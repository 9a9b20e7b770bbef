from pathlib import Path

import pytest

from raftlab_records import InputError
from raftlab_records.files import decode

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TEXTS = {
    "one micro sign": "5µs ",
    "a micro sign first": "µs\n1\n",
    "a short table": "rtt\n1.5ms\n500µs\n2.5ms\n",
    "one micro sign in a long table": "ms\n" + "1.5\n" * 3000 + "5µs\n" + "2\n" * 3000,
    "a password": "§$%&/(ä)=?€",
    "colours": "\x1b[31m5 ms\x1b[0m\n",
    "nothing": "",
}


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("name", TEXTS)
def test_text_comes_back(name, encoding):
    assert decode(TEXTS[name].replace("\n", "\r\n").encode(encoding), Path("a")) == TEXTS[name]


@pytest.mark.parametrize("data", [b"\x89PNG\r\n\x1a\n\0\0\0\r", "12\n".encode("utf-16")[:-1]])
def test_what_is_not_text_is_refused(data):
    with pytest.raises(InputError, match="a: not text"):
        decode(data, Path("a"))
