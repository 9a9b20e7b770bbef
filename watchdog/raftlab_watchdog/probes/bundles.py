"""Karaf's bundles by symbolic name, over either console. Only numeric ids are ever sent."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal, Protocol

from raftlab_watchdog.observation import Observation, ProbeError, Reach, Remedy, State

Verb = Literal["start", "restart", "stop"]

_FULL_LIST_EVERY_S = 30.0


@dataclass(frozen=True)
class Bundle:
    id: int
    name: str
    version: str
    state: State

    @property
    def key(self) -> tuple[int, str, str]:
        return self.id, self.name, self.version


def state_named(word: str) -> State:
    return next((state for state in State if state.value == word), State.UNKNOWN)


class Console(Protocol):
    """A connection to Karaf, by SSH or Jolokia. Each call raises ProbeError if it fails."""

    def bundles(self, ids: Sequence[int]) -> list[Bundle]:
        """At least those of `ids` that exist; all, if there are no `ids`."""

    def is_fragment(self, bundle_id: int) -> bool: ...

    def run(self, verb: Verb, bundle_id: int) -> None: ...

    def close(self) -> None: ...


class BundleProbe:
    """Watches bundles by name.

    A controller has hundreds of bundles, so a routine poll asks only for the ids already found.
    """

    def __init__(self, console: Console, wanted: Sequence[str]) -> None:
        self._console = console
        self._wanted = wanted
        self._found: dict[str, Bundle | None] = {}
        self._fragments: dict[tuple[int, str, str], bool] = {}
        self._list_due = 0.0

    def observe(self) -> Observation:
        try:
            if not self._refresh_known():
                self._found = self._match(self._console.bundles([]))
                self._list_due = time.monotonic() + _FULL_LIST_EVERY_S
            states = {subject: self._state(bundle) for subject, bundle in self._found.items()}
        except ProbeError:
            self._found, self._fragments = {}, {}  # ids may change when Karaf restarts
            raise
        return Observation(Reach.ANSWERED, states)

    def repair(self, subject: str, remedy: Remedy) -> None:
        self.run(remedy.value, subject)

    def run(self, verb: Verb, subject: str) -> None:
        """Start, restart or stop a bundle, by the id that it had in the last observation."""
        bundle = self._found.get(subject)
        if bundle is None:
            raise ProbeError(Reach.REFUSED, "it is not installed")
        self._console.run(verb, bundle.id)
        self._list_due = self._list_due or time.monotonic() + _FULL_LIST_EVERY_S

    def close(self) -> None:
        self._console.close()

    def _refresh_known(self) -> bool:
        """Update the known bundles by id. Returns False if the full list is needed instead."""
        known = {subject: bundle for subject, bundle in self._found.items() if bundle}
        if not known or len(known) < len(self._found) or time.monotonic() > self._list_due:
            return False
        listed = {row.key: row for row in self._console.bundles([b.id for b in known.values()])}
        if any(bundle.key not in listed for bundle in known.values()):
            return False
        for subject, before in known.items():
            self._found[subject] = now = listed[before.key]
            if before.state is State.ACTIVE and now.state is not State.ACTIVE:
                # An upgrade may have replaced it: unless it is repaired first, list all bundles.
                self._list_due = 0.0
        return True

    def _match(self, bundles: list[Bundle]) -> dict[str, Bundle | None]:
        # Of several versions, prefer an Active one, and otherwise the last installed.
        ranked = sorted(bundles, key=lambda bundle: (bundle.state is State.ACTIVE, bundle.id))
        found: dict[str, Bundle | None] = {}
        for wanted in self._wanted:
            pattern, slash, version = wanted.partition("/")
            matches = {
                bundle.name + slash + version: bundle
                for bundle in ranked
                if fnmatchcase(bundle.name, pattern) and version in ("", bundle.version)
            }
            found.update(matches)
            if not matches:
                found[wanted] = None
        return found

    def _state(self, bundle: Bundle | None) -> State:
        if bundle is None:
            return State.UNINSTALLED
        key = bundle.key
        if bundle.state not in (State.RESOLVED, State.INSTALLED):
            self._fragments[key] = False  # a fragment gets no further than Resolved
        elif key not in self._fragments:
            self._fragments[key] = self._console.is_fragment(bundle.id)
        return State.FRAGMENT if self._fragments[key] else bundle.state
