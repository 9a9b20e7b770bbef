"""The docker backend, on a private engine: the accuracy of its delay, and its throughput."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import Figure
from raftlab_records.formats.rows import Write
from raftlab_testbed.cluster import link_check
from raftlab_testbed.network.addresses import ip_of, mac_of
from tests.docker_engine import private_engine
from tests.testbed.experiments import live_cluster, measure, round_trips

_TRIPS = {1: 1000, 5: 1000, 50: 100}  # by one-way delay in milliseconds
_FRAME_RATES = (1000, 2000, 5000, 10_000, 15_000, 20_000, 30_000, 50_000)

# Routes r1 and r2 through wirefilter instead of our delay line, over the same bridge and wires.
_WIREFILTER = """set -e
vde_switch --daemon --hub --tap wa --sock /tmp/hub </dev/null >/dev/null 2>&1
setsid -f sh -c 'sleep infinity | wirefilter -v /tmp/hub:tap://wb -d {delay}' >/dev/null 2>&1
for _ in $(seq 100); do ip link set wb up 2>/dev/null && break; sleep 0.1; done
ip link set wa up
ovs-vsctl add-port raft wa -- set interface wa ofport_request=201 \\
    -- add-port raft wb -- set interface wb ofport_request=202
for flow in 1,dl_dst={r2},actions=201 202,actions=2 2,dl_dst={r1},actions=202 201,actions=1; do
    ovs-ofctl add-flow raft priority=30,in_port=$flow
done
"""


def figures() -> Iterator[Figure]:
    with private_engine() as engine, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for delay_ms in _TRIPS:
            yield from _delay(engine, folder, delay_ms)
        yield _ready(engine, folder)
        yield _nine(engine, folder)


def _experiment(engine: Any, replicas: int = 3, **more: object) -> dict[str, object]:
    return {"cluster": {"backend": "docker", "replicas": replicas}, "docker": engine.table, **more}


def _service(engine: Any, name: str) -> Any:
    return engine.client.containers.list(filters={"label": f"com.docker.compose.service={name}"})[0]


def _delay(engine: Any, folder: Path, delay_ms: int) -> Iterator[Figure]:
    experiment = _experiment(engine, network={"delay": f"{delay_ms}ms"})
    with live_cluster(folder, **experiment) as cluster:
        link_check.calibrate(cluster)
        median, p99 = _median_and_p99(cluster, delay_ms)
        if delay_ms == 5:
            yield _frame_rate(engine)
        script = _WIREFILTER.format(delay=delay_ms, r1=mac_of("r1"), r2=mac_of("r2"))
        code, output = _service(engine, "switch").exec_run(["sh", "-c", script])
        assert code == 0, output
        theirs = "wirefilter: {:.2f} and {:.2f} ms".format(*_median_and_p99(cluster, delay_ms))
    wanted = 2 * delay_ms
    yield Figure(
        f"Round trip at {delay_ms} ms one way, median and p99",
        f"{median:.2f} and {p99:.2f} ms; {theirs}",
        f"{wanted} ms within 2% and 25%",
        abs(median - wanted) <= 0.02 * wanted and p99 <= 1.25 * wanted,
    )


def _median_and_p99(cluster: Any, delay_ms: int) -> tuple[float, float]:
    percentiles = statistics.quantiles(
        round_trips(cluster, "r1", "r2", _TRIPS[delay_ms]), n=100, method="inclusive"
    )
    return percentiles[49], percentiles[98]


def _frame_rate(engine: Any) -> Figure:
    probe = ["python", "-c", Path(__file__).with_name("frame_probe.py").read_text(), ip_of("r2")]
    kept_up, lagging = "no rate", f"none up to {_FRAME_RATES[-1]:,}"
    for rate in _FRAME_RATES:
        output = _service(engine, "r2").exec_run(probe, stream=True).output
        heard = next(output)
        _service(engine, "r1").exec_run([*probe, str(rate)])
        count, median_ms = map(float, (heard + b"".join(output)).split()[1:])
        state = f"{rate:,} frames/s ({median_ms:.2f} ms, {1 - count / rate:.1%} lost)"
        if median_ms > 5.5 or count < 0.99 * rate:
            lagging = state
            break
        kept_up = state
    return Figure("Delay line at 5 ms", f"keeps up at {kept_up}; lags at {lagging}")


def _ready(engine: Any, folder: Path) -> Figure:
    began = time.perf_counter()
    with live_cluster(folder, **_experiment(engine, 5)):
        seconds = time.perf_counter() - began
    return Figure("5 replicas ready, from a built image", f"{seconds:.1f} s", "10 s", seconds <= 10)


def _nine(engine: Any, folder: Path) -> Figure:
    run = measure(folder, **_experiment(engine, 9))
    (case,) = run.cases
    write_ms = statistics.median(write.latency_ms for write in run.rows(Write))
    return Figure(
        "9 replicas, 1,000 writes",
        f"{case.verdict}, median {write_ms:.1f} ms; {' '.join(case.flags) or 'not flagged'}",
        "runs on 2 cores",
        case.verdict == "valid" and not case.flags,
    )
