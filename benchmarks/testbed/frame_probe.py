"""Runs inside containers: sends stamped UDP frames at a rate, or times their arrival."""

import socket
import struct
import sys
import time

PORT = 9999


def send(address: str, rate: int) -> None:
    """For one second, in a batch every millisecond."""
    link = socket.socket(type=socket.SOCK_DGRAM)
    began = time.monotonic()
    for batch in range(1000):
        time.sleep(max(0.0, began + batch / 1000 - time.monotonic()))
        for _ in range(rate // 1000):
            link.sendto(struct.pack("d120x", time.monotonic()), (address, PORT))


def receive(address: str) -> None:
    """Prints how many came, and their median delay in milliseconds."""
    link = socket.socket(type=socket.SOCK_DGRAM)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
    link.bind((address, PORT))
    print("listening", flush=True)
    link.settimeout(20)
    delays = []
    try:
        for _ in range(10**6):
            (sent,) = struct.unpack_from("d", link.recv(200))
            delays.append(time.monotonic() - sent)
            if len(delays) == 1:
                link.settimeout(0.3)
    except TimeoutError:
        print(len(delays), 1000 * sorted(delays)[len(delays) // 2])


if __name__ == "__main__":
    if len(sys.argv) > 2:
        send(sys.argv[1], int(sys.argv[2]))
    else:
        receive(sys.argv[1])
