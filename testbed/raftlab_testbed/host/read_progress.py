"""How far a replica has got, for a system that shows no log indexes: as far as it can read."""

import threading
from typing import NamedTuple

from raftlab_testbed.drivers.base import Connection, ReadDeclinedError, RequestError
from raftlab_testbed.host.operations import Generator


class Mark(NamedTuple):
    """An acknowledged write."""

    position: int  # among all those, which stands in for its index in the log
    number: int


class ReadProgress:
    def __init__(self, seconds: float, generator: Generator) -> None:
        self._values, self._keys = generator.values, generator.keys
        self.latest = Mark(0, 0)
        self._seconds = seconds
        self._awaited: dict[str, Mark] = {}  # by replica
        self._lock = threading.Lock()

    def acknowledge(self, number: int) -> None:
        with self._lock:
            self.latest = Mark(self.latest.position + 1, number)
            if number < 0:  # the writes have ended, and an awaited one may have been overwritten
                self._awaited.clear()

    def has(self, connection: Connection, mark: Mark) -> bool:
        """A follower that serves no reads cannot be seen to lag, so it is not waited for."""
        try:
            if mark.position and self._keys and mark.number >= 0:
                value, _ = connection.read_key(mark.number % self._keys, False, self._seconds)
                return value is not None and (self._values.number_of(value) or 0) >= mark.number
            return not mark.position or connection.read(mark.number, self._seconds) is not None
        except RequestError as error:
            return isinstance(error, ReadDeclinedError)

    def applied_position(self, replica: str, connection: Connection) -> int:
        """At least. A follower never has the very latest write, so one is awaited at a time."""
        mark = self._awaited.setdefault(replica, self.latest)
        if not self.has(connection, mark):
            return 0
        self._awaited[replica] = self.latest
        return mark.position
