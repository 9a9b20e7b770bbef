"""For a system whose own client library runs beside our client, as a small server."""

from raftlab_testbed.drivers.base import Connection, Status


class ThroughGateway(Connection):
    """Only the status is the replica's. The gateway itself chooses where an operation goes."""

    def __init__(self, replica: Connection, gateway: Connection) -> None:
        self._replica, self._gateway = replica, gateway

    def write(self, number: int, value: str, seconds: float) -> int:
        return self._gateway.write(number, value, seconds)

    def read(self, number: int, seconds: float) -> str | None:
        return self._gateway.read(number, seconds)

    def status(self, seconds: float) -> Status:
        return self._replica.status(seconds)

    def last_exchange(self) -> str:
        return self._gateway.last_exchange() or self._replica.last_exchange()

    def close(self) -> None:
        self._replica.close()
        self._gateway.close()
