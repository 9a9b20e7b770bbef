"""Opens a page in Chromium."""

import itertools
import json
import os
import shutil
import signal
import subprocess
from contextlib import closing, contextmanager

import websocket

from tests.support import require, wait_until

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-port=0",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]


class Tab:
    """One page, through the DevTools protocol."""

    def __init__(self, socket):
        self.socket, self.numbers, self.events, self.session = socket, itertools.count(), [], {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Log", "Runtime"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        number = next(self.numbers)
        self.socket.send(
            json.dumps({"id": number, "method": method, "params": params} | self.session)
        )
        while (message := json.loads(self.socket.recv())).get("id") != number:
            self.events.append(message)
        return message["result"]

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        return answer["result"].get("value")

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def resize(self, width, media):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call("Emulation.setEmulatedMedia", media=media)

    def press(self, key, code):
        for kind in ("rawKeyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def requests(self):
        addresses = [event["request"]["url"] for event in self.seen("Network.requestWillBeSent")]
        return [each.rsplit("/")[-1] for each in addresses if not each.startswith("data:")]

    def errors(self):
        return self.seen("Log.entryAdded") + self.seen("Runtime.exceptionThrown")


@contextmanager
def opened(original, profile):
    """A copy of the page, alone in the folder `profile`, as if it had been mailed."""
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    require(chromium, "install Chromium")
    page = shutil.copy(original, profile / "forwarded.html")
    command = [chromium, *FLAGS, f"--user-data-dir={profile}", "about:blank"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as browser:
        try:
            address = profile / "DevToolsActivePort"
            wait_until(lambda: address.exists() and "/devtools" in address.read_text(), "Chromium")
            port, path = address.read_text().split()
            socket = websocket.create_connection(
                f"ws://127.0.0.1:{port}{path}", 60, suppress_origin=True, http_no_proxy=["*"]
            )
            with closing(socket):
                tab = Tab(socket)
                tab.call("Page.navigate", url=page.as_uri())
                loaded = "location.protocol == 'file:' && document.readyState == 'complete'"
                wait_until(lambda: tab.value(loaded), "the page")
                yield tab
        finally:
            os.killpg(browser.pid, signal.SIGKILL)
