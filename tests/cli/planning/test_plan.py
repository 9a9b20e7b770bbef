"""`raftlab plan` of an experiment file."""

import json
import shutil
import tomllib

import pytest
from typer.testing import CliRunner

from raftlab.experiments.planning import read_cluster_file
from raftlab.main import app
from raftlab_fitting.planning import layouts, search
from raftlab_fitting.planning.judging import Goals, Judge
from raftlab_fitting.planning.request import PlanRequest
from raftlab_records import InputError
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import ROOT, raftlab, require

DELAYS = """zone,home,near,mid,far
home,1,4,20,90
near,4,1,18,88
mid,20,18,1,70
far,90,88,70,1
"""
ZONES = """
[cluster]
raft = "etcd"
[driver]
pre_vote = true
[network]
matrix = "delays.csv"
matrix_unit = "ms"
round_trip = true
client_zone = "home"
"""
QUICK = ["--probability", "0.9", "--replicas", "3", "--election-timeout", "500ms,1s"]


@pytest.fixture
def write(tmp_path):
    def write(text=ZONES):
        (tmp_path / "delays.csv").write_text(DELAYS)
        (tmp_path / "cluster.toml").write_text(text)
        return tmp_path / "cluster.toml"

    return write


def printed(*arguments):
    return CliRunner().invoke(app, ["plan", *map(str, arguments)], catch_exceptions=False).stdout


def planned(*arguments):
    return json.loads(printed(*arguments, "--json"))


def choice(result):
    return result["options"][result["recommended"]]


def test_it_places_the_replicas_in_the_nearest_zones_that_survive_a_loss(write):
    result = planned(write(), "--deadline", "5s", *QUICK)
    assert choice(result)["placement"] == {"home": 1, "near": 1, "mid": 1}
    assert (result["searched"], choice(result)["election_timeout_ms"]) == (20 * 2, [1000, 2000])
    together = next(o for o in result["options"] if o["placement"] == {"home": 3})
    assert together["write_ms"] < choice(result)["write_ms"]
    assert together["unavailability"] > 5 * choice(result)["unavailability"]
    assert all(option["elections_per_day"] > 0 for option in result["options"])


def test_a_deadline_for_steady_writes_may_take_one_zone_and_a_warning(write):
    result = planned(write(), "--deadline", "7ms", "--scenario", "steady", *QUICK)
    assert choice(result)["placement"] == {"home": 3}
    assert "loses its majority when its largest zone fails" in " ".join(result["warnings"])


def test_the_loss_of_a_zone_rules_out_each_placement_with_a_majority_in_one(write):
    result = planned(write(), "--deadline", "9s", "--scenario", "hardware:zone", *QUICK)
    for option in result["options"]:
        assert (option["verdict"] == "meets") == (len(option["placement"]) == 3)


def test_zones_and_listed_placements_narrow_the_search(write):
    result = planned(write(), "--deadline", "5s", "--zones", "home,mid,far", *QUICK)
    assert choice(result)["placement"] == {"home": 1, "mid": 1, "far": 1}
    listed = write(ZONES + "placement = [{ home = 2, far = 1 }, { near = 2, mid = 2, far = 1 }]")
    result = planned(listed, "--deadline", "5s", "--election-timeout", "1s")
    assert [option["replicas"] for option in result["options"]] == [3, 5]
    assert choice(result)["replicas"] == 5


def test_too_many_zones_are_narrowed_to_those_near_the_client(write, monkeypatch):
    monkeypatch.setattr(layouts, "MAX_PLACEMENTS", 10)
    notes = planned(write(), "--deadline", "5s", *QUICK)["notes"]
    assert "only the 3 nearest were searched: home, near, mid." in " ".join(notes)


@pytest.mark.parametrize("deadline_ms", [420, 700, 960])
def test_the_search_chooses_as_one_that_judges_every_candidate(write, monkeypatch, deadline_ms):
    monkeypatch.setattr(search, "_LISTED", 4)
    asked = PlanRequest(replicas=[3], timeouts_ms=[(250, None), (500, None)])
    goals = Goals(deadline_ms, 0.9)
    space = read_cluster_file(write()).space(None, asked, goals)
    found, design = search.search(space, goals, search.Solver())
    judge, designs = Judge(goals, space.source.file), map(space.design, space.ranked(map))
    first = next((each for each in designs if judge.option(each).verdict == "meets"), None)
    assert first == (None if found.recommended is None else design)
    assert len(found.options) < found.searched


def test_the_files_disk_workload_and_stalls_count(write):
    plain = '[cluster]\nraft = "etcd"\n[driver]\npre_vote = true\n'
    stalls = '[[faults]]\nkind = "disk"\nschedule = "poisson"\nmttf = "1h"\nduration = "1min"\n'
    slow = f'{plain}[disk]\nsync = "20ms"\n{stalls}down_for = "1200ms"\n'
    before, after = (planned(write(text), "--deadline", "5s", *QUICK) for text in (plain, slow))
    assert choice(after)["write_ms"] == pytest.approx(choice(before)["write_ms"] + 20)
    assert after["options"][0]["needless_elections_per_day"] == pytest.approx(24, rel=0.1)
    assert before["options"][0]["needless_elections_per_day"] < 0.1
    loaded = write(f'{plain}[workload]\npacing = "constant"\nrate = 200\n')
    assert "rate of writes" in planned(loaded, "--deadline", "5s", *QUICK)["options"][0]["reason"]


@pytest.mark.parametrize(
    ("text", "flags", "watchdogs"),
    [
        ("", [], {True}),
        ("[watchdog]\nenabled = false", [], {False}),
        ("[watchdog]\nenabled = false", ["--watchdog", "on"], {True}),
        ("", ["--watchdog", "both"], {True, False}),
    ],
)
def test_the_watchdog_is_off_only_if_the_user_asks(write, text, flags, watchdogs):
    result = planned(write(f'[cluster]\nraft = "etcd"\n{text}'), "--deadline", "5s", *QUICK, *flags)
    assert {option["watchdog"] for option in result["options"]} == watchdogs
    assert choice(result)["watchdog"] == max(watchdogs)


def test_it_prints_a_few_options_in_100_columns_and_all_on_request(write):
    text, everything = (
        printed(write(), "--deadline", "1s", *QUICK, *more) for more in ([], ["--all"])
    )
    assert "Choice: 3 replicas (home 1, near 1, mid 1), election timeout 500 ms" in text
    assert "--election-timeout=500 --heartbeat-interval=50\n" in text
    assert max(map(len, (text + everything).splitlines())) <= 100
    assert text.count("misses deadline") < 4 < 20 <= everything.count("misses deadline")
    assert "No option meets the goals. The nearest" in printed(
        write(), "--deadline", "0.1s", *QUICK
    )


@pytest.mark.parametrize(
    "source",
    [
        ["--raft", "pysyncobj"],
        ["--raft", "karaf"],
        ["--raft", "ovsdb", "--scenario", "hardware:leader"],
        ["--raft", "opendaylight", "--watchdog", "off"],
        ["--raft", "etcd", "--scenario", "burst:process:majority"],
        ["--raft", "etcd", "--scenario", "process:all"],
        [ROOT / "examples/zones.toml", "--scenario", "partition:zone"],
        [ROOT / "examples/ssh.toml", "--delay", "1ms"],
    ],
    ids=lambda source: " ".join(map(str, source))[-30:],
)
def test_the_chosen_file_is_the_chosen_option(source, tmp_path):
    flags = ["--deadline", "4s", "--probability", "0.9", "--replicas", "3", "--out", tmp_path]
    result = planned(*source, *flags, "--election-timeout", "500ms")
    option = result["options"][result["effects_on"]]
    (point,) = load_campaign(tmp_path / "chosen.toml").points
    case = point.new_case("chosen")
    setup = case.setup
    assert [setup.election_min_ms, setup.election_max_ms] == option["election_timeout_ms"]
    assert (setup.heartbeat_ms, setup.watchdog) == (option["heartbeat_ms"], option["watchdog"])
    assert (setup.raft, setup.replicas) == (result["raft"], 3)
    assert point.settings.network.placement == option["placement"]
    assert sum(map(sum, setup.delay_ms)) / 6 == pytest.approx(result["delay_ms"])
    assert option["driver_options"].items() <= point.options.items()
    assert case.scenarios[0].kind in result["scenario"]
    assert "zone" not in case.scenarios[-1].target  # the leader would have left it after one trial
    written = [file.read_text().strip() for file in tmp_path.glob("settings.txt")]
    assert written == [option["settings"]] * (result["recommended"] is not None)


@pytest.mark.slow
def test_the_choice_runs_and_is_compared_as_the_plan_says(write, tmp_path):
    require(shutil.which("etcd"), "apt install etcd-server")
    out = tmp_path / "plan"
    raftlab("plan", write(ZONES + '[disk]\nsync = "2ms"'), "--deadline", "1s", *QUICK, "--out", out)
    chosen = (out / "chosen.toml").read_text()
    assert tomllib.loads(chosen)["faults"] == [
        {"kind": "process", "repeat": 40, "target": "leader"}
    ]
    short = chosen.replace("repeat = 40", "repeat = 2").replace("writes = 500", "writes = 30")
    (out / "chosen.toml").write_text(short.replace("outage =", "# outage ="))
    raftlab("run", "chosen.toml", "--out", "run", "--measure-only", cwd=out)
    done = raftlab("compare", "run", "--params", "chosen-parameters.toml", "--json", cwd=out)
    cases = json.loads(done.stdout)["cases"]
    assert [(case["scenario"], case["held_out"]) for case in cases] == [
        ("steady", True),
        ("process:leader", True),
    ]
    assert 500 < cases[1]["quantiles_ms"]["calibrated"]["p90"] < 1000


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (ZONES + '[disk]\nsync = ["1ms", "2ms"]', [], "disk.sync: a plan takes one value"),
        (ZONES, ["--zones", "hmoe"], "Did you mean 'home'"),
        (ZONES, ["--scenario", "hardware:zone:moon"], "no zone 'moon'"),
        (ZONES, ["--delay", "5ms"], "but there are zones"),
        (ZONES, ["--raft", "ovsdb"], "it is about etcd"),
        (ZONES, ["--election-timeout", "1s..3s"], "between T and 2 T"),
        (ZONES.replace('"home"', '"moon"'), [], "client_zone: the matrix has no zone 'moon'"),
        ("seed = 1", ["--zones", "a"], "needs a network.matrix"),
    ],
)
def test_refusals(write, text, flags, message):
    with pytest.raises(InputError, match=message):
        printed(write(text), "--deadline", "1s", *flags)


def test_a_plan_does_not_replace_its_own_input(write, tmp_path):
    chosen = write().rename(tmp_path / "chosen.toml")
    with pytest.raises(InputError, match="would replace it"):
        printed(chosen, "--deadline", "1s", "--out", tmp_path)
    with pytest.raises(InputError, match="Say which implementation"):
        printed("--deadline", "1s")
    assert chosen.read_text() == ZONES
