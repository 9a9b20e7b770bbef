"""Every parameter reaches the predictions that should use it, and only those call it assumed."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from raftlab_fitting import Incident, failure_rates
from raftlab_fitting.calibration.incidents import with_incident_log
from raftlab_fitting.calibration.service_files import with_pings, with_trace
from raftlab_fitting.inputs.samples import Sample
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_model import availability, response_time
from raftlab_model.calibrated import Failures, predict_failure
from raftlab_model.calibrated.components import COMPONENTS, OPTIONAL
from raftlab_model.calibrated.long_run import chain, incidents
from raftlab_model.calibrated.predictions import predict_write
from raftlab_records import InputError
from raftlab_records.durations import MINUTE, YEAR
from raftlab_records.formats.parameters import assumed, measured, read_parameters, setting
from tests.support import ROOT

RELEASED = ROOT / "tests/records/format-1/parameters.toml"
KINDS = ("bundle", "process", "hardware")
RATES = ("data_plane_mttf", *(f"{kind}_{what}" for kind in KINDS for what in ("mttf", "repair")))
TRACED = ("watchdog_bundle_repair", "watchdog_process_repair")
EVERYTHING = {"replicas": 5, "entry": "any", "shared_cores": 2, "log_entries": 1000, "clients": 4}
# A sync time comes only from an observation. Without one, syncs are part of the write cost.
# Those of reads, large values and maintenance play no part in these scenarios.
UNUSED = {"sync_time", *OPTIONAL} - {"batch_cost", "core_wait"}
FITTED = tuple(name for name in COMPONENTS if name not in UNUSED)
DATA_PLANE = {"data_plane_mttf": assumed(YEAR)}  # by default it never fails, which is no guess


@pytest.fixture(autouse=True)
def few_replications(monkeypatch):
    """With a fixed seed, an input that is not read changes nothing, however few there are."""
    monkeypatch.setattr(incidents, "_OUTAGES", (40, 100_000))
    monkeypatch.setattr(incidents, "_AFTERMATHS", (10, 100_000))


def file_with(raft="pysyncobj", entries=None, **settings):
    tables = {
        f"calibrated.{raft}": dict.fromkeys(FITTED, assumed(2.0))
        | {"write_cost": assumed(8.0), "process_restart": assumed(200.0)},
        f"calibrated.{raft}.settings": {k: setting(v, unit="") for k, v in settings.items()},
        "paper": {},
    }
    for name, entry in (entries or {}).items():
        tables[f"calibrated.{raft}" if name in COMPONENTS else "paper"][name] = entry
    return ParameterFile.of(tables)


def downtime(file):
    known = file.calibrated(None)
    kinds = incidents.Incidents(known.cluster, known.components).kinds(file.paper())
    return chain.downtime([chain.Zone(known.cluster.replicas)], kinds).total


def response(file, failures):
    known = file.calibrated(None)
    if failures is None:
        return predict_write(known.cluster, known.components, replications=200).samples.sum()
    found = predict_failure(known.cluster, known.components, failures, replications=200)
    return found.samples.sum()


def keys_that_move(predict, keys, **settings):
    before = predict(file_with(**settings))
    changes = {key: assumed(1e9 if key in RATES else 90.0) for key in keys}
    files = {key: file_with(entries={key: entry}, **settings) for key, entry in changes.items()}
    return {key for key, file in files.items() if predict(file) != approx(before, rel=1e-12, abs=0)}


@pytest.mark.parametrize(
    ("failures", "settings"),
    [
        (None, {}),
        (None, EVERYTHING),
        (Failures(), {}),
        (Failures(target="follower"), {}),
        (Failures(kind="hardware", down_for_ms=1e7), {}),
        (Failures(kind="bundle", target="random", count=2), {"watchdog": False}),
        (Failures(kind="pause"), {}),
        pytest.param(Failures("burst", "mixed", count=3), EVERYTHING, marks=pytest.mark.slow),
    ],
)
def test_assumed_lists_exactly_what_moves_a_response_time(failures, settings):
    file = file_with(**settings)
    listed = file.assumed_for_response(file.calibrated(None).cluster, failures)
    assert set(listed) == keys_that_move(lambda f: response(f, failures), FITTED, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"watchdog": False}, {"raft": "ovsdb"}, EVERYTHING])
def test_assumed_lists_exactly_what_moves_the_downtime(settings):
    file = file_with(entries=DATA_PLANE, **settings)
    listed = file.assumed_for_availability(file.calibrated(None).cluster)
    assert set(listed) == keys_that_move(downtime, FITTED + RATES, **settings)
    if settings is EVERYTHING:
        assert set(listed) >= set(FITTED)


@pytest.mark.parametrize("watchdog", [True, False])
def test_assumed_lists_exactly_what_moves_the_papers_downtime(watchdog):
    def solve(file):
        return availability(
            replace(file.paper(), stages=1), replicas=3, watchdog=watchdog
        ).unavailability

    moving = keys_that_move(solve, RATES + TRACED)
    assert set(file_with(entries=DATA_PLANE).assumed_rates(watchdog)) == moving
    assert set(file_with().assumed_rates(watchdog)) == moving - set(DATA_PLANE)


def test_the_papers_response_time_moves_with_each_cost_that_a_run_measures():
    def solve(file):
        paper = replace(file.paper(), stages=1)
        return response_time(paper, replicas=3, failures=0, times_ms=[40]).values[0]

    keys = {"commit_time", "majority_delay", "replica_delay"}
    assert keys_that_move(solve, keys) == keys


def test_what_was_measured_is_not_listed():
    names = set(COMPONENTS + RATES) - {"hardware_restart", "bundle_mttf"}
    file = file_with(entries={name: measured(5.0, 99) for name in names})
    cluster = file.calibrated(None).cluster
    assert file.assumed_for_availability(cluster) == ["bundle_mttf", "hardware_restart"]


def traced(*minutes, kinds=("bundle", "process")):
    repairs = Sample("", "ms", [m * MINUTE for m in minutes], [False] * len(minutes), None)
    return with_trace(read_parameters(RELEASED), dict.fromkeys(kinds, repairs), "trace.csv")


def test_a_traces_restarts_reach_the_calibrated_downtime():
    odds = 2 * 10 / (7 * 24 * 60) + 12 / (24 * 365.25 / 2)
    down = odds / (1 + odds)
    assert downtime(ParameterFile.of(traced(10, 10))) == approx(3 * down**2, rel=0.15)
    assert downtime(ParameterFile.of(RELEASED)) < 0.4 * 3 * down**2


def test_a_trace_gives_restarts_their_mean_and_their_shape():
    tables = traced(1, 1, 1, 37, kinds=["process"])
    file = ParameterFile.of(tables)
    known = file.calibrated(None)
    restart = known.components["process_restart"]
    assert (restart.mean, restart.n) == (approx(10 * MINUTE), 4)
    assert restart.median == approx(MINUTE, rel=0.1)
    assert known.components["hardware_restart"].mean == restart.mean
    assert known.components["bundle_restart"].mean == approx(136.72)
    assert "restart a process, so paper.watchdog_process_repair (10min) stands in" in " ".join(
        file.warnings("pysyncobj")
    )
    del tables["trace"]  # as the first release wrote it
    restart = ParameterFile.of(tables).calibrated(None).components["process_restart"]
    assert restart.median == approx(np.log(2) * 10 * MINUTE, rel=0.02)


@pytest.mark.parametrize(("entry", "listed"), [(measured(6e5, 40), False), (assumed(6e5), True)])
def test_a_repair_time_typed_into_the_papers_table_reaches_both_models(entry, listed):
    file = ParameterFile.of({"paper": {"watchdog_bundle_repair": entry}, "calibrated.etcd": {}})
    known = file.calibrated(None)
    assert known.components["bundle_restart"].mean == approx(file.paper().watchdog_bundle_repair)
    names = file.assumed_for_availability(known.cluster)
    assert ("watchdog_bundle_repair" in names, "bundle_restart" in names) == (listed, False)


def test_ping_reaches_the_calibrated_model():
    pings = Sample("", "ms", [79, 81], [False] * 2, None)
    known = ParameterFile.of(with_pings(read_parameters(RELEASED), pings, "p")).calibrated(None)
    assert (known.cluster.delay_ms, known.measured["delay"]) == (40, [5])


def test_a_file_of_the_first_release_keeps_its_values_and_says_what_it_lacks():
    file = ParameterFile.of(RELEASED)
    known, record = file.calibrated(None), file.provenance("pysyncobj")
    assert (known.replaced, known.cluster.delay_ms) == ({}, 5)
    assert (record.failovers, record.sample_sizes["write_cost"]) == (1, 40)
    assert "does not record its runs' flags" in file.warnings("pysyncobj")[0]
    file.tables["paper"]["process_mttf"] = measured(YEAR, 3, note="from an incident log")
    assert "Fit the log again" in file.downtime_warnings()[0]


@pytest.mark.parametrize(
    ("name", "entry"),
    [("replicas", assumed(0, unit="")), ("observed", assumed(1.0)), ("observed", assumed("x"))],
)
def test_a_mistake_in_the_incidents_table_is_named(name, entry):
    log = [Incident(0, 10, "process", replica) for replica in "ab"]
    tables, _ = with_incident_log({}, failure_rates(log, replicas=3, observed_ms=100))
    tables["incidents"][name] = entry
    with pytest.raises(InputError, match=f"incidents.{name}: should be"):
        ParameterFile.of(tables).logged_downtime()
