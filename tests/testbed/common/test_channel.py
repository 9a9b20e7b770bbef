import json
import subprocess
import sys
import threading

import pytest

from raftlab_testbed.common.channel import Caller, ChannelLostError

REPLY = b'{"number":0,"result":7}\n'
SERVE = "from raftlab_testbed.common.channel import Server; Server().serve(object())"

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")


class Helper:
    """Writes the given lines once it is called."""

    def __init__(self, *lines):
        self._lines, self._called = lines, threading.Event()

    def lines(self):
        self._called.wait()
        yield from self._lines

    def send(self, data):
        self._called.set()

    def close(self):
        pass

    def log_tail(self):
        return ""


def call(*lines):
    caller = Caller("r1", Helper(*lines))
    try:
        return caller.call("status")
    finally:
        caller.close()


def test_a_greeting_and_a_second_reply_are_passed_over():
    assert call(b"Welcome\n", REPLY, REPLY.replace(b"7", b"8")) == 7


@pytest.mark.parametrize(
    "line",
    [
        b'{"event":"rows","data":[1,}\n',
        b'{"event":"rows"}\n',
        b'{"number":0}\n',
        b'{"number":[],"result":1}\n',
        b'{"\xff":1}\n',
        pytest.param(b'{"a":' + b"[" * 100_000 + b"}\n", id="deep"),
    ],
)
def test_a_damaged_line_ends_the_channel_and_is_shown(line):
    with pytest.raises(ChannelLostError, match=r"""r1 sent a line that is no message: '\{"."""):
        call(line, REPLY)


@pytest.mark.parametrize("line", [b"{]}\n", b'{"call":"clock"}\n'])
def test_a_helper_names_a_damaged_line_and_ends(line):
    ran = subprocess.run([sys.executable, "-c", SERVE], input=line, capture_output=True, timeout=60)
    assert ran.stderr.startswith(b"The runner sent a line that is no message")


@pytest.mark.parametrize("name", ["other", "__sizeof__"])
def test_a_helper_refuses_a_call_that_it_does_not_offer(name):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SERVE], text=True, **pipes) as helper:
        print(
            json.dumps({"call": name, "number": 0, "arguments": {}}), file=helper.stdin, flush=True
        )
        assert json.loads(helper.stdout.readline())["error"] == f"it knows no call '{name}'."
