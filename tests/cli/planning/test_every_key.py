"""Each key of an experiment is modelled, leaves no answer, or is known not to matter.

A new key fails here until it is in one of the three tables below.
"""

import copy
from dataclasses import replace
from typing import get_args

import pytest
from pydantic import BaseModel

from raftlab_fitting.forecast.limits import beyond_the_model
from raftlab_fitting.forecast.setups import inputs_of
from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_fitting.runs.settings import failures_of
from raftlab_model.calibrated.world import new_world
from raftlab_records.formats.parameters import measured, read_parameters
from raftlab_records.systems.description import SHIPPED
from raftlab_testbed.drivers.etcd import driver as etcd
from raftlab_testbed.drivers.opendaylight.options import Options
from raftlab_testbed.experiment.settings import Experiment
from raftlab_testbed.runner.campaign import load_campaign

ETCD = {"cluster.raft": "etcd"}
ODL = {"cluster.raft": "opendaylight"}
ZONES = {"network.matrix": {"a": {"b": "4ms", "c": "9ms"}, "b": {"c": "7ms"}}}
BURST = {"faults.schedule": "burst"}
POISSON = {"faults.schedule": "poisson", "faults.mttf": "9s", "faults.duration": "9s"}
PACED = {"workload.pacing": "constant", "workload.rate": 5}

# For each key: another value than its default, and what else the experiment needs for it.
MODELLED = {
    "cluster.backend": ("docker", {"cluster.backend": "ssh", "network.delay": "5ms"}),
    "cluster.raft": ("etcd", {}),
    "cluster.replicas": (5, {}),
    "cluster.election_timeout": ("200ms..400ms", {}),
    "cluster.heartbeat": ("20ms", {}),
    "network.delay": ("7ms", {}),
    "network.matrix": (ZONES["network.matrix"], {}),
    "network.matrix_unit": ("us", {"network.matrix": "m.csv", "network.matrix_unit": "ms"}),
    "network.round_trip": (True, ZONES),
    "network.placement": ({"a": 2, "b": 1}, ZONES),
    "network.client_zone": ("a", ZONES),
    "network.jitter": ("1ms", {}),
    "network.client_delay": ("1ms", {}),
    "disk.sync": ("2ms", ETCD),
    "workload.writes": (90_000, {}),  # a restart replays them
    "workload.warmup": (90_000, {}),
    "workload.entry": ("follower", {}),
    "workload.pacing": ("poisson", PACED),
    "workload.rate": (6, PACED),
    "workload.clients": (2, {}),
    "workload.timeout": ("1s", {}),
    "workload.retry": (False, {}),
    "workload.retry_pause": ("20ms", {}),
    "workload.give_up": ("1s", {}),
    "workload.value_bytes": (60_000, {}),
    "workload.reads": (0.5, ETCD),
    "workload.read": ("local", ETCD | {"workload.reads": 0.5}),
    "watchdog.enabled": (False, {}),
    "watchdog.poll": ("1s", {}),
    "faults.kind": ("pause", {}),
    "faults.schedule": ("burst", {}),
    "faults.target": ("leader", {}),
    "faults.repeat": (7, {}),
    "faults.failures": (1, BURST),
    "faults.window": ("1s", BURST),
    "faults.mttf": ("5s", POISSON),
    "faults.duration": ("5s", POISSON),
    "faults.partition": ("one-way", {"faults.kind": "partition"}),
    "faults.peer": ("r2", {"faults.kind": "link"}),
    "faults.delay": ("9ms", {"faults.kind": "link"}),
    "faults.down_for": ("2s", {}),
    "driver.pre_vote": (False, ETCD),
    "driver.unsafe_no_fsync": (True, ETCD),
    "driver.version": ("3.6.2", {"cluster.raft": "ovsdb", "driver.version": "3.1.0"}),
    "driver.candidate_divisor": (2, ODL),
    "driver.failure_detector.heartbeat_interval": ("2s", ODL),
    "driver.failure_detector.acceptable_heartbeat_pause": ("2s", ODL),
    "driver.failure_detector.min_std_deviation": ("2s", ODL),
    "driver.failure_detector.threshold": (12, ODL),
    "driver.failure_detector.reaper_interval": ("2s", ODL),
    "driver.resolver.strategy": ("off", ODL),
    "driver.resolver.stable_after": ("20s", ODL),
}
NO_ANSWER = {
    "network.loss": (0.01, {}),
    "network.reorder": (True, {"network.jitter": "1ms"}),
}
DOES_NOT_MATTER = {
    "it only labels, orders or repeats the cases": "name seed repetitions",
    "it says how long the runner waits": "cluster.ready_timeout faults.recovery_timeout",
    "it judges a run afterwards": """
        requirements.p99 requirements.outage requirements.no_lost_write requirements.read_p99
        requirements.read_outage requirements.staleness requirements.stale_writes
        requirements.linearizable""",
    "it says which values are read, and not how long that takes": "workload.keys",
    "it adds steps that only a calibration reads": "workload.sweep",
    "it matters to a new member, which is not predicted": "driver.snapshot_count",
    "it ends a case that would fill the store": "driver.quota_bytes external.quota_bytes",
    "it picks the software, whose rules go by its version and whose costs by the calibration": """
        driver.binary driver.release driver.distribution driver.java_home driver.java_options
        docker.base_image docker.wheels docker.image ssh.python vm.packages vm.mirror""",
    "it sets a guest's speed, which the parameters give": "vm.accelerator vm.cores vm.memory_mb",
    "it says how to reach the machines, whose links and costs the parameters give": """
        ssh.hosts.host ssh.hosts.address ssh.hosts.power_off ssh.hosts.power_on ssh.client
        ssh.config ssh.folder ssh.keep ssh.firewall external.endpoints external.ca_file
        external.cert_file external.key_file external.user external.password_env
        external.password_file external.commands.inject external.commands.repair""",
}


def keys_of(annotation, prefix=""):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields.items()
        return {key for n, f in fields for key in keys_of(f.annotation, f"{prefix}{n}.")}
    inner = {key for each in get_args(annotation) for key in keys_of(each, prefix)}
    return inner - {prefix[:-1]} or {prefix[:-1]}


def undecided(experiment):
    keys = keys_of(experiment) - {"driver"} | keys_of(Options, "driver.")
    keys |= {f"driver.{key}" for key in (*etcd._DEFAULTS, "version")}
    return keys ^ {*MODELLED, *NO_ANSWER, *" ".join(DOES_NOT_MATTER.values()).split()}


def test_every_key_has_a_decision():
    assert undecided(Experiment) == set()


def test_a_new_key_has_none():
    class Later(Experiment):
        reads: float = 0.0

    assert undecided(Later) == {"reads"}


def asked(settings):
    """The question of an experiment's one fault, and how long a Poisson run of it lasts."""
    experiment = {"faults": {"kind": "process"}}
    if settings.get("cluster.backend") == "ssh":
        experiment["ssh"] = {"hosts": ["a", "b", "c"], "client": "a"}
    for key, value in copy.deepcopy(settings).items():
        *tables, name = key.split(".")
        table = experiment
        for each in tables:
            table = table.setdefault(each, {})
        table[name] = value
    experiment["faults"] = [experiment["faults"]]
    (point,) = load_campaign(experiment, read_matrix).points
    case, workload = point.new_case("probe"), point.settings.workload
    tables = read_parameters(SHIPPED / f"{case.setup.raft}.toml")
    tables[f"calibrated.{case.setup.raft}"]["replay_cost"] = measured(1.0, 9)
    source = parameters_for(case.setup.raft, tables)
    question = inputs_of(case, experiment, source, workload.warmup + workload.writes).question
    failures = failures_of(case.scenarios[0])
    return replace(question, failures=failures), point.settings.faults[0].duration


def simulated(settings):
    question, duration = asked(settings)
    world = new_world(question.cluster, question.costs, question.failures, 0)
    return hash(world.tobytes()), question.failures.repeat, duration


@pytest.mark.parametrize("key", MODELLED)
def test_a_modelled_key_reaches_the_simulator(key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.csv").write_text("0,4,5\n4,0,6\n5,6,0\n")
    value, others = MODELLED[key]
    assert simulated(others) == simulated(others) != simulated(others | {key: value})


@pytest.mark.parametrize("key", NO_ANSWER)
def test_a_key_beyond_the_model_leaves_no_answer(key):
    value, others = NO_ANSWER[key]
    others = others | {"cluster.backend": "docker"}
    assert beyond_the_model(asked(others)[0]) is None
    assert beyond_the_model(asked(others | {key: value})[0]).to_settle
