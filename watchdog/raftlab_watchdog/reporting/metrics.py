"""What the watchdog sees and does, for Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, make_wsgi_app

from raftlab_watchdog.observation import Observation, Reach, State
from raftlab_watchdog.policy.episodes import Note
from raftlab_watchdog.reporting.server import BoundedServer
from raftlab_watchdog.settings import MetricsSettings

_PREFIX = "raftlab_watchdog_"
_BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500)


class Metrics:
    def __init__(self, name: str, settings: MetricsSettings) -> None:
        self._name = name
        self._settings = settings
        registry = CollectorRegistry()

        def gauge(suffix: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(_PREFIX + suffix, meaning, ["name", *labels], registry=registry)

        self._answers = gauge("probe_answers", "The last poll got its answer.", "probe")
        self._polled = gauge("last_poll_timestamp_seconds", "When it last polled.", "probe")
        self._up = gauge("up", "The part was last seen running.", "subject")
        self._paused = gauge("maintenance", "Repairs are switched off.").labels(name)
        self._events = Counter(
            _PREFIX + "events", "Rows of the trace.", ["name", "event", "kind"], registry=registry
        )
        self._repairs = Histogram(
            _PREFIX + "repair_seconds",
            "From detection until the part was seen working.",
            ["name", "kind"],
            buckets=_BUCKETS_S,
            registry=registry,
        )
        # increase() misses the first event of a series that did not exist before.
        for event in ("blocked", "lost_sight"):
            self._events.labels(name, event, "")
        for kind in ("bundle", "process", "hardware"):
            for event in ("detected", "repaired", "gave_up"):
                self._events.labels(name, event, kind)
        self._subjects: dict[str, set[str]] = {}
        self._app = make_wsgi_app(registry)
        self._server: BoundedServer | None = None

    def listen(self) -> str:
        """Begin to serve. Returns why that failed, or ""."""
        host, port = self._settings.host, self._settings.port
        try:
            self._server = BoundedServer(host, port, self._app)
        except OSError as error:
            return f"metrics: cannot listen on {host}:{port}: {error.strerror}"
        return ""

    def record(self, now: float, note: Note) -> None:
        self._events.labels(self._name, note.event, note.kind).inc()
        if note.event == "repaired":
            self._repairs.labels(self._name, note.kind).observe((note.elapsed_ms or 0.0) / 1000)
        elif note.event in ("paused", "resumed"):
            self._paused.set(note.event == "paused")

    def observed(self, probe: str, seen: Observation) -> None:
        self._answers.labels(self._name, probe).set(seen.reach is Reach.ANSWERED)
        self._polled.labels(self._name, probe).set_to_current_time()
        known = {name: state for name, state in seen.states.items() if state is not State.UNKNOWN}
        for subject in self._subjects.get(probe, set()) - known.keys():
            self._up.remove(self._name, subject)  # its state is unknown, so report none
        self._subjects[probe] = set(known)
        for subject, state in known.items():
            self._up.labels(self._name, subject).set(state in (State.ACTIVE, State.FRAGMENT))

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
