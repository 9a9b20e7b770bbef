import json
import tomllib

import jsonschema
import pytest

from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_records import InputError
from raftlab_testbed.runner.campaign import experiment_schema, load_campaign
from tests.support import ROOT, raftlab

SSH = '[cluster]\nbackend = "ssh"\n[ssh]\nclient = "c"\n'
EXTERNAL = (
    '[cluster]\nbackend = "external"\n[external]\n'
    'endpoints = ["http://127.0.0.1:1", "http://127.0.0.1:2", "http://127.0.0.1:3"]\n'
)


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "e.toml").write_bytes(text.encode(encoding))
    return load_campaign(tmp_path / "e.toml", read_matrix)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[cluster]\nreplicaz = 3", "cluster.replicaz: unknown key. Did you mean 'replicas'?"),
        ("", "it holds no settings"),
        ("[workload]\nreads = 0.5", 'pysyncobj has no linearizable read. Set read = "local"'),
        ('[cluster]\nraft = "opendaylight"\n[workload]\nreads = 0.5', "no way to read"),
        ("[workload]\nreads = 80", "workload.reads: should be less than or equal to 0.999"),
        ("[workload]\nkeys = 3", "keys needs reads"),
        ("[workload]\nreads = 0.5\nvalue_bytes = 4", "to tell the writes apart"),
        ("[workload]\nreads = 0.5\nsweep = true", "reads of its own"),
        ('[workload]\nsweep = true\n[[faults]]\nkind = "stop"', "sweep = [false, true]"),
        (EXTERNAL + "[workload]\nsweep = true", "not for a live one"),
        (EXTERNAL + '[[faults]]\nkind = "link"', "no command can cause a link"),
        ('[[faults]]\nkind = "replace"', "cannot change the members of pysyncobj"),
        ('[[faults]]\nkind = "link"\ntarget = "majority"', "one replica at a time"),
        ('[[faults]]\nkind = "link"\npeer = "r4"', "faults[1].peer: there is no r4"),
        ('[[faults]]\nkind = "link"\npeer = "r1"\ntarget = "r1"', "cannot be the target"),
        ('[[faults]]\nkind = "stop"\ndelay = "1s"', "delay goes with kind = link"),
        ('[[faults]]\nkind = "stop"\nschedule = "rolling"\ntarget = "r1"', "not rolling"),
        ("[netwrok]", "Did you mean 'network'?"),
        ('[cluster]\nbackend = "dokcer"', "Did you mean 'docker'? Allowed: local, docker"),
        ('[cluster]\nraft = "ectd"', "Did you mean 'etcd'?"),
        ("[network]\ndelay = 5", "network.delay: 5 has no unit"),
        ("[network]\ndelay = 5ms", 'needs quotes: delay = "5ms"'),
        ('[network]\ndelay =\xa0"5ms"', "Retype the no-break space there"),
        ("[network]\ndelay = \u201c5ms\u201d", "Retype the left double quotation mark there"),
        ("[cluster]\nreplicas = 2", "cluster.replicas: should be greater than or equal to 3"),
        ("[cluster]\nreplicas = 1000", "less than or equal to 31"),
        ("[cluster]\nreplicas = []", "the list is empty"),
        ("[cluster]\nreplicas = [3, 3]", "listed twice"),
        ("cluster = 3", "cluster: should be a table"),
        ('[cluster]\nheartbeat = "50ms"', "three times cluster.heartbeat"),
        ('[cluster]\nraft = "etcd"\nelection_timeout = "150ms..200ms"', "150ms..300ms"),
        ('[[faults]]\nkind = "proces"', "faults[1].kind: 'proces' is not known. Did you mean"),
        ('[[faults]]\nkind = "process"\ntarget = "r4"', "there is no r4"),
        ('[[faults]]\nkind = "process"\nmttf = "1s"', "mttf goes with schedule = poisson"),
        ('[[faults]]\nkind = "bundle"\nschedule = "burst"\nfailures = 4', "more than the 3"),
        ("[workload]\nrate = 10", "a rate needs pacing"),
        ('[network]\ndelay = "300ms"', "no write can be answered in less than 600ms"),
        ('[network]\njitter = "6ms"', "at most the shortest delay"),
        ("[network]\nloss = 0.1", "network.loss: the local backend"),
        ('[network]\nmatrix = [["0ms"]]', "3 replicas need 3 rows of 3"),
        ('[network]\nmatrix = "absent.csv"', "absent.csv"),
        ("repetitions = 6000\n[cluster]\nreplicas = [3, 5]", "12,000 cases"),
        (SSH + 'hosts = ["a", "b"]', "3 replicas need 3"),
        (SSH + 'hosts = ["a", "b", "c; reboot"]', "is not a host name"),
        (SSH + 'hosts = ["a", "b", "-oProxyCommand"]', "is not a host name"),
        (SSH + 'hosts = ["a", "b", "d"]\n[[faults]]\nkind = "mixed"', "need power_off"),
        (EXTERNAL + '[[faults]]\nkind = "process"', "needs [external.commands.process]"),
        (EXTERNAL + '[network]\ndelay = "1ms"', "measured as it is"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_what_is_allowed(tmp_path, text, message):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, text)
    assert message in str(refusal.value)
    assert str(refusal.value).startswith(str(tmp_path / "e.toml"))


def test_a_mistake_exits_with_2_before_anything_is_made(tmp_path):
    (tmp_path / "e.toml").write_text("[network]\ndelay = 5")
    done = raftlab("run", "e.toml", "--json", cwd=tmp_path, expect=2)
    assert not done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["e.toml"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(tmp_path, encoding):
    campaign = load(tmp_path, '[network]\r\ndelay = "500 µs"\r\n', encoding)
    assert campaign.points[0].delays[0] == [0, 0.5, 0.5]


def test_a_matrix_from_a_file_is_by_source_then_target(tmp_path):
    (tmp_path / "d.csv").write_text("ms,r1,r2,r3\nr1,0,1,2\nr2,3,0,4\nr3,5,6,0\n")
    (point,) = load(tmp_path, '[network]\nmatrix = "d.csv"').points
    assert (point.delay_ms("r1", "r3"), point.delay_ms("r3", "r1")) == (2, 5)


def test_lists_and_repetitions_make_a_grid_in_seeded_order():
    def order(seed):
        grid = {"cluster": {"replicas": [3, 5, 7]}, "network": {"delay": ["1ms", "5ms"]}}
        return [p.name for p in load_campaign(grid | {"seed": seed, "repetitions": 2}).points]

    assert len(set(order(1))) == 12
    assert "5 replicas delay=1ms #2" in order(1)
    assert order(1) == order(1) != order(2)
    assert sorted(order(1)) == sorted(order(2))


def test_etcd_says_when_it_cannot_run_the_heartbeat():
    (point,) = load_campaign({"cluster": {"raft": "etcd", "heartbeat": "40ms"}}).points
    case = point.new_case("x")
    assert case.setup.heartbeat_ms == 30
    assert "cannot run 40ms" in case.notes[0]


def test_init_writes_a_file_that_dry_run_lists_and_never_overwrites(tmp_path):
    raftlab("init", "--schema", cwd=tmp_path)
    plan = json.loads(raftlab("run", "experiment.toml", "--dry-run", "--json", cwd=tmp_path).stdout)
    assert sorted(case["name"] for case in plan["cases"]) == ["3 replicas", "5 replicas"]
    assert plan["expected_s"] > 2 * 1000 * 0.010
    assert not (tmp_path / "runs").exists()
    assert json.loads((tmp_path / "experiment.schema.json").read_text()) == experiment_schema()
    assert "already exists" in raftlab("init", cwd=tmp_path, expect=2).stderr


@pytest.mark.parametrize(
    "path",
    [*sorted(ROOT.glob("examples/*.toml")), *sorted(ROOT.glob("cli/raftlab/*.toml"))],
    ids=lambda path: path.name,
)
def test_shipped_experiments_load_and_match_the_schema(path):
    assert load_campaign(path).points
    jsonschema.validate(tomllib.loads(path.read_text()), experiment_schema())


@pytest.mark.parametrize("wrong", [{"network": {"delay": 5}}, {"cluster": {"replicaz": 3}}])
def test_the_schema_refuses_mistakes(wrong):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(wrong, experiment_schema())
