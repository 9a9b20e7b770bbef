"""A point's settings as its hosts and its network take them."""

import statistics
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from raftlab_testbed.experiment.point import CLIENT, Point
from raftlab_testbed.host.client import ClientPolicy
from raftlab_testbed.host.workload import Load
from raftlab_testbed.network.base import UNKNOWN_SOURCE, Shape

Route = Callable[[str | None, str, str], str]  # as Network.route


def replica_configuration(
    point: Point, name: str, bind: str, ports: dict[str, int], route: Route
) -> dict[str, Any]:
    """The arguments of a host's configure_replica, but for its offsets. Also for a gateway."""
    is_replica = name != CLIENT
    source = name if point.driver.peer_addressing in ("per-link", "unix-socket") else None
    watchdog = point.settings.watchdog
    return {
        "driver": point.reference,
        "poll_ms": watchdog.poll if watchdog.enabled and is_replica else None,
        "sync_ms": point.settings.disk.sync if point.holds_syncs and is_replica else None,
        "role_poll_ms": point.role_poll_ms if is_replica else None,
        "emulated": point.accelerator == "tcg",
        "site": {
            "name": name,
            "bind": bind,
            "ports": ports,
            "peers": {peer: route(source, peer, "peer") for peer in point.replicas},
            "services": {peer: route(CLIENT, peer, "client") for peer in point.replicas},
            "timers": asdict(point.timers),
            "options": point.options,
        },
    }


def client_configuration(point: Point, route: Route) -> dict[str, Any]:
    """The arguments of the client host's configure_client."""
    workload = point.settings.workload
    policy = ClientPolicy(
        entry=workload.entry,
        timeout_ms=workload.timeout,
        retry=workload.retry,
        retry_pause_ms=workload.retry_pause,
        give_up_ms=workload.give_up,
        client_delay_ms=max(point.client_delays_ms),
    )
    return {
        "driver": point.reference,
        "addresses": {name: route(CLIENT, name, "client") for name in point.replicas},
        "policy": asdict(policy),
        "value_bytes": workload.value_bytes,
        "keys": workload.keys if workload.reads else 0,
        "turn_patience_ms": point.slowest_write_ms + workload.retry_pause,
        "seed": point.seed,
    }


def load_of(point: Point) -> Load:
    own = point.settings.workload
    return Load(own.clients, own.value_bytes, own.pacing, own.rate, own.reads, own.read)


def shape_of(point: Point) -> Shape:
    names, network = [*point.replicas, CLIENT], point.settings.network
    delays = {
        source: {target: point.delay_ms(source, target) or 0.0 for target in names}
        for source in names
    }
    delays[UNKNOWN_SOURCE] = {}
    for target in point.replicas:  # a dialler that has not named itself gets the mean
        others = [name for name in point.replicas if name != target]
        delays[UNKNOWN_SOURCE][target] = statistics.mean(delays[name][target] for name in others)
        delays[target][UNKNOWN_SOURCE] = statistics.mean(delays[target][name] for name in others)
    return Shape(delays, network.jitter, network.loss, network.reorder, seed=point.seed)
