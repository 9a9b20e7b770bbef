"""The metrics' HTTP server.

prometheus_client's own keeps every connection for as long as its client does, and so can use up
the descriptors that the watchdog needs to start the controller.
"""

import socket
import threading
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import WSGIApplication

_MAX_CONNECTIONS = 16


class _Handler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, *arguments: Any) -> None:
        """A scrape is no event for the watchdog's log."""


class BoundedServer(ThreadingMixIn, WSGIServer):
    """Serves in the background from the moment that it is made."""

    daemon_threads = True
    request_queue_size = socket.SOMAXCONN

    def __init__(self, host: str, port: int, app: WSGIApplication) -> None:
        self.address_family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        super().__init__((host, port), _Handler)
        self.set_app(app)
        self._places = threading.Semaphore(_MAX_CONNECTIONS)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:
            pass  # the client hung up or fell silent
        finally:
            self._places.release()
