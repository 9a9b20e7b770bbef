"""Control of TCP's delayed ACK, which would otherwise add 40 ms to a poll on Linux.

Karaf's servers hold back the rest of an answer until its first packet is acknowledged.
"""

import socket
import time


def acknowledge_at_once(connection: socket.socket) -> None:
    """Acknowledge the next answer without delay. Call it after sending each request."""
    if hasattr(socket, "TCP_QUICKACK"):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


def acknowledge_after(connection: socket.socket, seconds: float) -> None:
    """Delay the ACK by `seconds`, so that the answer arrives in one piece and wakes us once."""
    if hasattr(socket, "TCP_QUICKACK") and seconds:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 0)
        time.sleep(seconds)
    acknowledge_at_once(connection)
