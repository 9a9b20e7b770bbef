"""What must hold of `predict` and `plan` for any cluster, tried on seeded random ones."""

import itertools
import json
import math
import random
from dataclasses import dataclass, replace
from functools import cache

import pytest
import tomli_w
from typer.testing import CliRunner

from raftlab.main import app
from tests.support import ROOT

QUANTITIES = ("latency_ms", "election_ms", "outage_ms", "worst_write_ms")
LEVELS = ("p50", "p90", "p99", "p99.9")
SYSTEMS = ("etcd", "ovsdb", "pysyncobj")
# Each test compares dozens of figures, so the 95% intervals are widened to hold for all at once.
WIDER = 1.5
SMALL = ("--probability", "0.9", "--replicas", "3")
PLAN = (*SMALL, "--election-timeout", "500ms,1s")


@dataclass(frozen=True)
class Setup:
    """Three zones with `counts` replicas. The client is in the first. Times are in ms."""

    raft: str
    counts: tuple
    delays: tuple  # between the first and second, the first and third, the second and third
    names: tuple = ("a", "b", "c")
    order: tuple = (0, 1, 2)  # in which the file lists the zones
    timeout: float = 500
    client_timeout: float = 400
    sync: float = 0
    down_for: float = 3000
    rate: float = 0
    scale: float = 1

    def text(self, faults=True):
        def ms(value):
            return f"{value * self.scale}ms"

        def delay(one, other):
            return ms(self.delays[one + other - 1] if one != other else 0.5)

        names, order, low = self.names, self.order, self.timeout
        high, beats = (low + 1000, 3) if self.raft == "ovsdb" else (2 * low, 5)
        file = {
            "cluster": {"raft": self.raft, "election_timeout": f"{ms(low)}..{ms(high)}"},
            "network": {
                "placement": {names[i]: self.counts[i] for i in order},
                "matrix": {names[i]: {names[j]: delay(i, j) for j in order} for i in order},
                "client_zone": names[0],
            },
            "workload": {
                "timeout": ms(self.client_timeout),
                "retry_pause": ms(10),
                "give_up": ms(30_000),
            },
            "watchdog": {"enabled": False},
        }
        if self.raft != "ovsdb":
            file["cluster"]["heartbeat"] = ms(low / beats)
        if self.sync:
            file["disk"] = {"sync": ms(self.sync)}
        if self.rate:
            file["workload"] |= {"pacing": "constant", "rate": self.rate}
        if faults:
            file["faults"] = [
                {"kind": kind, "target": target, "down_for": ms(self.down_for)}
                for kind, target in (("process", "leader"), ("partition", f"zone:{names[1]}"))
            ]
        return tomli_w.dumps(file)


def drawn(raft):
    rng = random.Random(raft)
    counts = rng.choice([(1, 1, 1), (2, 2, 1), (2, 1, 2)])
    return Setup(raft, counts, tuple(rng.randint(4, 25) for _ in range(3)))


def reordered(setup):
    return replace(setup, names=("z", "y", "x"), order=(2, 0, 1))


def answer(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def ask(tmp_path_factory):
    @cache
    def ask(command, text, *flags):
        file = tmp_path_factory.mktemp("properties") / "cluster.toml"
        file.write_text(text)
        return answer(command, file, *flags)

    return ask


@pytest.fixture
def predict(ask):
    return lambda setup: ask("predict", setup.text(), "--params", "ideal", "--trials", 1000)


def ranges(prediction, scale=1):
    """The widened interval of each quantile, by scenario, quantity and level."""
    found = {}
    for number, case in enumerate(prediction["cases"]):
        assert not case["not_modelled"]
        for quantity, level in itertools.product(case["intervals_ms"], LEVELS[:3]):
            centre, (low, high) = case[quantity][level], case["intervals_ms"][quantity][level]
            ends = centre - WIDER * (centre - low) - 1e-6, centre + WIDER * (high - centre) + 1e-6
            found[number, quantity, level] = [end / scale for end in ends]
    return found


def quicker(one, other):
    """The figures that are surely less in `one` than in `other`."""
    assert one.keys() == other.keys()
    return {key: (one[key], other[key]) for key in one if one[key][1] < other[key][0]}


@pytest.mark.parametrize("raft", SYSTEMS)
def test_renaming_and_reordering_the_zones_changes_no_prediction(predict, raft):
    first, second = predict(drawn(raft)), predict(reordered(drawn(raft)))
    assert quicker(ranges(first), ranges(second)) == quicker(ranges(second), ranges(first)) == {}
    shares = {leader["leader"]: leader["share"] for leader in second["leaders"]}
    assert [leader["share"] for leader in first["leaders"]] == pytest.approx(
        [shares[name] for name in "zyx"], abs=0.04
    )
    assert first["long_run"][0]["unavailability"] == pytest.approx(
        second["long_run"][0]["unavailability"], rel=0.05
    )


def test_whether_a_rate_holds_does_not_depend_on_the_order(ask):
    """One client can hold this rate with a leader in its own zone, but not in the farthest."""
    setup = Setup("etcd", (2, 2, 1), (12, 31, 20), rate=12)
    first, second = (
        ask("predict", each.text(faults=False), "--params", "ideal", "--trials", 1000)["cases"][0]
        for each in (setup, reordered(setup))
    )
    assert "cannot hold" in first["not_modelled"] and "cannot hold" in second["not_modelled"]


@pytest.mark.parametrize("scale", [0.1, 7])
def test_scaling_all_times_scales_the_prediction(predict, scale):
    """Of etcd, since ovsdb's random second and pysyncobj's tick do not scale."""
    usual, scaled = ranges(predict(drawn("etcd"))), predict(replace(drawn("etcd"), scale=scale))
    assert quicker(usual, ranges(scaled, scale)) == quicker(ranges(scaled, scale), usual) == {}


@pytest.mark.parametrize(
    ("raft", "worse"),
    [
        ("etcd", {"sync": 8}),
        ("etcd", {"timeout": 1000, "down_for": 6000}),
        ("ovsdb", {"sync": 8}),
        ("pysyncobj", {"delays": (30, 30, 30)}),
    ],
)
def test_a_worse_input_gives_no_better_prediction(predict, raft, worse):
    """Of the steady writes and a leader's crash. A longer timeout may well ride out a partition."""
    usual, found = (
        {key: ends for key, ends in ranges(predict(each)).items() if key[0] < 2}
        for each in (drawn(raft), replace(drawn(raft), **worse))
    )
    assert quicker(found, usual) == {}
    assert quicker(usual, found)


def assert_ordered(prediction):
    def ascending(values):
        numbers = [math.inf if value is None else round(value, 6) for value in values]
        return numbers == sorted(numbers)

    checked = 0
    for case, quantity in itertools.product(prediction["cases"], QUANTITIES):
        if not case[quantity]:
            continue
        where = case["scenario"], quantity
        centres = [case[quantity][level] for level in LEVELS]
        assert ascending(centres), where
        for kind in ("intervals_ms", "run_range_ms"):
            lows, highs = zip(*(case[kind][quantity][level] for level in LEVELS), strict=True)
            assert ascending(lows) and ascending(highs), (*where, kind, lows, highs)
        for level, centre in zip(LEVELS, centres, strict=True):
            low, high = case["intervals_ms"][quantity][level]
            assert ascending([low, centre, high]), (*where, level)
        checked += 1
    assert checked > 1


@pytest.mark.parametrize("raft", SYSTEMS)
def test_quantiles_and_their_intervals_are_ordered(predict, raft):
    assert_ordered(predict(drawn(raft)))


def test_they_are_ordered_with_the_error_of_a_calibration_too():
    assert_ordered(answer("predict", ROOT / "examples" / "ovsdb.toml"))


def winner(plan):
    assert plan["recommended"] is not None
    return plan["options"][plan["recommended"]]


def test_renaming_and_reordering_the_zones_changes_no_plan(ask):
    flags = *SMALL, "--deadline", "2s", "--election-timeout", "500ms"
    first, second = (
        winner(ask("plan", each.text(faults=False), *flags))
        for each in (drawn("etcd"), reordered(drawn("etcd")))
    )
    renamed = dict(zip("abc", "zyx", strict=True))
    assert {renamed[zone]: n for zone, n in first["placement"].items()} == second["placement"]
    assert first["response_ms"] == pytest.approx(second["response_ms"], rel=0.05)


def test_no_option_gains_from_a_shorter_deadline(ask):
    def chances(deadline):
        text = '[cluster]\nraft = "etcd"\n'
        options = ask("plan", text, "--deadline", deadline, *PLAN)["options"]
        return {option["election_timeout_ms"][0]: option for option in options}

    loose, tight = chances("3s"), chances("1200ms")
    assert loose.keys() == tight.keys()
    assert all(tight[each]["probability"] <= loose[each]["probability"] for each in loose)
    misses, more = ({t for t in each if each[t]["verdict"] == "misses"} for each in (loose, tight))
    assert misses < more


@pytest.mark.parametrize(
    ("raft", "scenario", "deadline_ms"),
    [
        ("etcd", "process:leader", 1500),
        ("ovsdb", "process:leader", 1700),
        ("pysyncobj", "bundle:leader", 1500),
    ],
)
def test_a_plans_winner_meets_its_goal_when_given_to_predict(
    ask, tmp_path, raft, scenario, deadline_ms
):
    goal = "--scenario", scenario, "--deadline", f"{deadline_ms}ms"
    out = tmp_path / "plan"
    text = f'[cluster]\nraft = "{raft}"\n[network]\ndelay = "{drawn(raft).delays[0]}ms"\n'
    chosen = winner(ask("plan", text, *goal, *PLAN, "--out", out))
    files = out / "chosen.toml", "--params", out / "chosen-parameters.toml"
    _, fault = answer("predict", *files, "--trials", 1000)["cases"]
    assert fault["scenario"] == scenario
    assert fault["outage_ms"]["p90"] <= deadline_ms
    assert fault["outage_ms"]["p90"] == pytest.approx(chosen["response_ms"], rel=0.1)
