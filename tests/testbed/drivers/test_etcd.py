import shutil
import tomllib

import pytest

from raftlab import run_experiment
from raftlab_records import InputError, RaftlabError
from raftlab_testbed.drivers.etcd.connection import connection_to
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import ROOT
from tests.testbed.etcd_lab import etcd_cluster
from tests.testbed.experiments import measure, write_experiment


def etcd_that_says(version, folder):
    binary = folder / "their etcd"
    binary.write_text(
        "#!/bin/sh\n"
        f'[ "$1" = --version ] && echo "etcd Version: {version}" && exit\n'
        'echo "started as $0" >&2\n'
        f'exec {shutil.which("etcd")} "$@"\n'
    )
    binary.chmod(0o755)
    return binary


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "stated", "on"),
    [
        ("3.4.23", {}, False),
        ("3.4.23", {"pre_vote": True}, True),
        ("3.5.0", {"pre_vote": False}, False),
        ("a fork", {}, True),
    ],
)
def test_a_run_has_and_records_the_pre_vote_of_its_version(tmp_path, etcd, version, stated, on):
    run = measure(
        tmp_path,
        cluster={"raft": "etcd"},
        network={"delay": "1ms"},
        workload={"writes": 1},
        driver={"binary": str(etcd_that_says(version, tmp_path))} | stated,
    )
    logs = "".join(log.read_text() for log in run.path.glob("logs/*/*agent.log"))
    assert "became leader" in logs
    assert ("became pre-candidate" in logs) == on
    setup = run.cases[0].setup
    assert (setup.version, setup.profile) == (version, {"pre_vote": on})


@pytest.mark.slow
def test_a_run_that_an_earlier_release_began_goes_on_without_pre_vote(tmp_path, etcd):
    experiment = {
        "repetitions": 2,
        "cluster": {"raft": "etcd"},
        "network": {"delay": "1ms"},
        "workload": {"writes": 1},
        "driver": {"binary": str(etcd_that_says("3.5.0", tmp_path))},
    }
    run = run_experiment(experiment, tmp_path / "run")
    run.cases[0].setup.profile, run.cases[1].status = None, "running"
    run.save_manifest()
    resumed = run_experiment(experiment, run.path, resume=True)
    assert resumed.cases[-1].setup.profile == {"pre_vote": False}


def test_hosts_whose_versions_elect_differently_are_refused():
    def noted(versions, **driver):
        point = load_campaign({"cluster": {"raft": "etcd"}, "driver": driver}).points[0]
        point.note_version(setup := point.new_case("c").setup, versions)
        return setup.profile

    assert noted("3.5.9, 3.6.1") == noted("3.4.23, 3.5.9", pre_vote=True) == {"pre_vote": True}
    with pytest.raises(InputError, match=r"3\.4\.23, 3\.5\.9, which elect differently"):
        noted("3.4.23, 3.5.9")


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ({"prevote": True}, "Did you mean 'pre_vote'"),
        ({"pre_vote": "yes"}, "true or false"),
        ({"binary": 3}, "driver.binary"),
        ({"binary": ""}, "driver.binary"),
        ({"quota_bytes": "2GiB"}, "driver.quota_bytes"),
        ({"quota_bytes": 0}, "driver.quota_bytes"),
    ],
)
def test_a_wrong_option_is_named(driver, message):
    with pytest.raises(InputError, match=message):
        load_campaign({"cluster": {"raft": "etcd"}, "driver": driver})


@pytest.mark.slow
def test_binary_is_the_executable_that_runs_on_every_backend(tmp_path, etcd, on_backend):
    binary = etcd_that_says("9.9.9", tmp_path)
    experiment = on_backend(
        cluster={"raft": "etcd"}, workload={"writes": 5}, driver={"binary": binary.name}
    )
    run = run_experiment(write_experiment(tmp_path, **experiment), tmp_path / "run")
    assert (run.manifest.verdict, run.manifest.versions["etcd"]) == ("valid", "9.9.9")
    logs = [log.read_text() for log in run.path.glob("logs/*/*agent.log")]
    assert ["started as" in log for log in logs] == [True] * 3
    assert run.cases[0].setup.profile == {"pre_vote": True}
    assert "became pre-candidate" in "".join(logs)
    assert (f"started as {binary}" in logs[0]) == (on_backend.name == "local")  # others get a copy


@pytest.mark.parametrize(
    ("binary", "message"),
    [
        ("no-such-etcd", "no-such-etcd is not on the PATH"),
        ("bin/absent", "cannot run .*bin/absent: No such file"),
        ("experiment.toml", "cannot run .*: Permission denied"),
        ("true", "`true --version` said"),
    ],
)
def test_a_binary_that_is_no_etcd_is_named(tmp_path, binary, message):
    file = write_experiment(tmp_path, cluster={"raft": "etcd"}, driver={"binary": binary})
    with pytest.raises(RaftlabError, match=message):
        run_experiment(file, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_our_own_etcd_is_stopped_before_its_quota_with_the_remedy(tmp_path, etcd):
    run = measure(
        tmp_path,
        cluster={"raft": "etcd"},
        network={"delay": "1ms"},
        workload={"writes": 1000, "value_bytes": 60_000},
        driver={"quota_bytes": 2**23},
    )
    (case,) = run.cases
    assert case.status == "incomplete"
    assert "quota of 8.0 MiB" in case.verdict_reason
    assert "Raise driver.quota_bytes" in case.verdict_reason


@pytest.mark.slow
def test_small_pages_miss_no_key_however_the_numbers_are_spread(tmp_path):
    numbers = [-1, *range(3, 9), *range(40, 700), 5000, 10**9, -2]
    with etcd_cluster(tmp_path) as theirs:
        etcd = connection_to(f"{theirs.urls['r1']}?prefix=raftlab/a/")
        for number in numbers:
            etcd.write(number, str(number), 20)
        before = theirs.metric('grpc_server_started_total{grpc_method="Range"')
        assert list(etcd.history(20)) == numbers
        assert theirs.metric('grpc_server_started_total{grpc_method="Range"') - before > 8
        assert dict(etcd.values(20)) == {number: str(number) for number in numbers}
        batches = list(etcd.delete_in_batches(20))
        assert (sum(batches), max(batches)) == (len(numbers), 200)
        etcd.close()
        theirs.assert_as_it_was()


@pytest.mark.parametrize(
    "file", ["cli/raftlab/experiments/experiment.toml", "examples/failover.toml"]
)
def test_shipped_files_turn_pre_vote_on_for_etcd_alone(file):
    experiment = tomllib.loads((ROOT / file).read_text())
    experiment["cluster"]["raft"] = ["pysyncobj", "etcd"]
    options = {p.settings.cluster.raft: p.options for p in load_campaign(experiment).points}
    assert options == {"pysyncobj": {}, "etcd": {"pre_vote": True}}
