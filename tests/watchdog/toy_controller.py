"""A process with a health URL and a part that can be stopped: toy_controller.py PORT."""

import os
import signal
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    up = True
    broken = False
    serves = True

    def do_GET(self):
        if self.path == "/data":
            self.answer(lambda: 200 if Handler.up and Handler.serves else 404)
        else:
            self.answer(lambda: 200 if Handler.up else 503)

    def do_POST(self):
        self.answer(self.command_status)

    def command_status(self):
        if self.path in ("/withhold", "/serve"):
            Handler.serves = self.path == "/serve"
            return 200
        Handler.broken |= self.path == "/break"
        Handler.up = self.path == "/start" and not Handler.broken
        return 200

    def answer(self, status):
        allowed = self.headers["Authorization"] == f"Bearer {os.environ['TOY_TOKEN']}"
        self.send_response(status() if allowed else 401)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *arguments):
        pass


if __name__ == "__main__":
    signal.alarm(280)
    print("toy controller", os.getpid(), flush=True)
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
