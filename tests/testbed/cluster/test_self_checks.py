"""The instrument says when it cannot be trusted."""

import random
import signal
import statistics
import time
from types import SimpleNamespace

import psutil
import pytest

from raftlab_testbed.backends import remote_clock
from raftlab_testbed.cluster import cpu_check, link_check
from raftlab_testbed.host.cpu_monitor import CpuMonitor
from raftlab_testbed.network.base import Shape, Shaper
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import wait_until
from tests.testbed.experiments import alive, live_cluster


@pytest.mark.slow
def test_a_vanished_delay_and_a_stalled_host_are_flagged(tmp_path):
    with live_cluster(tmp_path, network={"delay": "20ms"}) as cluster:
        cluster.network.shape(Shape())
        (flag,) = link_check.measure(cluster, "after")
        assert "for 40 ms" in flag

        children = alive(psutil.Process().children())  # earlier tests may have left zombies
        daemons = [child for child in children if "raftlab_testbed.host" in child.cmdline()]
        cpu_check.cpu_flags(cluster, "x")
        for number in (signal.SIGSTOP, signal.SIGCONT):
            time.sleep(0.3)  # this is the stall
            for daemon in daemons:
                daemon.send_signal(number)
        wait_until(lambda: "stalled" in "".join(cpu_check.cpu_flags(cluster, "x")), "the flag", 10)


@pytest.mark.parametrize(
    ("trips", "transit_ms"),
    [
        ([40.3] + [40.4] * 24, 0.2),  # quiet
        ([40.3] + [43.0] * 24, 0.25),  # busy for all but one trip
        ([50.0] * 25, 1.0),
        ([39.9] * 25, 0.0),
    ],
)
def test_a_busy_moment_during_calibration_does_not_shorten_the_links(trips, transit_ms):
    shapes = []
    cluster = SimpleNamespace(
        point=load_campaign({"network": {"delay": "20ms"}}).points[0],
        network=SimpleNamespace(route=lambda *_: ""),
        reshape=shapes.append,
        hosts=dict.fromkeys(("r1", "r2"), SimpleNamespace(call=lambda *_, **__: trips)),
        deployment=SimpleNamespace(real_machines=False),
    )
    assert link_check.calibrate(cluster) == shapes[-1].transit_ms == pytest.approx(transit_ms)


def test_jitter_is_uniform_and_spares_the_client():
    delays = {"r1": {"r2": 5, "client": 2}}
    shaper = Shaper(Shape(delays, jitter_ms=1, loss=0.25, transit_ms=0.5))
    held = [shaper.hold_ms(("r1", "r2"), 10.0 * n) for n in range(4000)]
    assert (min(held), max(held)) == pytest.approx((3.5, 5.5), abs=0.01)
    assert sum(shaper.lost(("r1", "r2")) for _ in range(4000)) == pytest.approx(1000, rel=0.1)
    assert shaper.hold_ms(("r1", "client"), 0) == 1.5
    assert not any(shaper.lost(("r1", "client")) for _ in range(100))


@pytest.mark.parametrize("mean_gap_ms", [0.2, 1, 10, 100])
def test_jitter_stays_uniform_under_load_though_order_is_kept(mean_gap_ms):
    shaper, gaps = Shaper(Shape({"r1": {"r2": 10}}, jitter_ms=8)), random.Random(1)
    at_ms, due_ms, held = 0.0, 0.0, []
    for _ in range(50_000):
        at_ms += gaps.expovariate(1 / mean_gap_ms)
        due_ms = max(due_ms, at_ms + shaper.hold_ms(("r1", "r2"), at_ms))
        held.append(due_ms - at_ms)
    assert statistics.quantiles(held) == pytest.approx([6, 10, 14], abs=0.2)


def test_a_drifting_clock_stays_within_the_stated_error(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(remote_clock, "now_ms", lambda: now[0])

    def offset():
        return 5000 + 50e-6 * now[0]

    def read():
        now[0] += 0.9  # lopsided, which is what the error is for
        reading = now[0] + offset()
        now[0] += 0.1
        return reading

    clock = remote_clock.RemoteClock(read)
    for _ in range(1000):
        clock.take_readings(3)
        now[0] += 2000
        assert abs(clock.offset_ms - offset()) <= clock.error_ms < 1


@pytest.mark.parametrize(("stolen_s", "flagged"), [(0.2, False), (2.0, True)])
def test_time_that_a_hypervisor_withheld_is_named(monkeypatch, stolen_s, flagged):
    times = SimpleNamespace(user=100.0, nice=0.0, system=50.0, steal=30.0)
    monkeypatch.setattr(psutil, "cpu_times", lambda: times)
    monitor = CpuMonitor(lambda *_: None)
    monitor.counting = False
    times.user, times.steal = 108.0, 30.0 + stolen_s
    host = SimpleNamespace(call=lambda _: monitor.lateness())
    point = load_campaign({"name": "x"}).points[0]
    flags = cpu_check.cpu_flags(SimpleNamespace(hosts={"r1": host}, point=point), "a test")
    assert ["the hypervisor withheld 20%" in flag for flag in flags] == [True] * flagged
