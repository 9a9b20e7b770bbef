import csv
import gzip
import json
import math
import os
import statistics
from contextlib import closing

import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab_records.durations import HOUR
from raftlab_records.errors import InputError
from raftlab_records.formats.parameters import read_parameters
from raftlab_records.formats.tables import TableWriter
from raftlab_records.formats.trace import TraceEvent, repair_times
from tests.support import raftlab, reference_data

LOG = """start,end,kind,replica
2024-01-01 00:00,2024-01-01 02:00,hardware,a
2024-01-03 00:00,2024-01-03 04:00,Hardware,b
2024-01-04 00:00,2024-01-04 00:00,bundle,b
2024-01-05 00:00,2024-01-05 01:00,network,a
"""


def fit(*arguments):
    done = CliRunner().invoke(app, ["fit", *map(str, arguments), "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "data.csv").write_text(text)
        return tmp_path / "data.csv"

    return write


@pytest.fixture
def trace(tmp_path):
    episodes = [("bundle", 100.5), ("process", 9000.0), ("bundle", 300.25), ("bundle", None)]
    with closing(TableWriter(tmp_path / "trace.csv", TraceEvent)) as table:
        for episode, (kind, took) in enumerate(episodes, start=1):
            events = [("detected", 0.0), ("action", 50.0), *([("repaired", took)] if took else [])]
            for event, elapsed in events:
                moment = ("2024-01-31T12:00:00+00:00", 1e3 * episode + elapsed)
                table.append(TraceEvent(1, "a", *moment, event, kind, "", episode, elapsed, "x, y"))
    return tmp_path / "trace.csv"


def test_a_censored_column_in_its_own_unit(file):
    path = file("Down Time (min);lost\n1,5;0\n2,5;0\n8;1\noops;0\n")
    result = fit(path, "--censored-column", "lost", "--family", "exponential")
    assert (result["n"], result["censored"], result["unit"]) == (3, 1, "min")
    assert result["fits"][0]["parameters"] == {"rate": pytest.approx(2 / 12)}
    assert result["left_out"] == {"non-numeric": {"count": 1, "lines": [5]}}


def test_nelsons_fans():
    result = fit(reference_data("fan-lifetimes") / "nelson_fans.csv", "--family", "weibull")
    # SAS, as quoted in SciPy's tests.
    assert result["fits"][0]["parameters"] == pytest.approx(
        {"shape": 1.0584, "scale": 26296.8}, 1e-4
    )


@pytest.mark.slow
def test_the_command_prints_a_ranking_and_draws_it(file, tmp_path):
    values = [
        math.exp(statistics.NormalDist(1, 0.8).inv_cdf((7 * i % 60 + 0.5) / 60)) for i in range(60)
    ]
    path = file("\n".join(["Dauer für $x$ (s)", *map(str, values), "-1"]))
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    families = ("--family", "exponential", "--family", "lognormal")
    done = raftlab("fit", path, *families, "--plots", tmp_path / "plots", env=ascii_only)
    assert done.stdout.index("lognormal") < done.stdout.index("exponential")
    assert "1 row left out as negative, such as '-1': line 62." in done.stderr
    assert len(list((tmp_path / "plots").glob("[!.]*"))) == 6
    with next((tmp_path / "plots").glob("*qq.csv")).open() as points:
        rows = [row for row in csv.DictReader(points) if row["family"] == "lognormal"]
    assert [float(row["fit_s"]) for row in rows] == pytest.approx(sorted(values), rel=0.03)


def test_a_trace_is_fitted_by_kind(trace, tmp_path):
    out = tmp_path / "parameters.toml"
    result = fit(trace, "--family", "exponential", "--out", out)
    bundles = [repair.duration_ms for repair in repair_times(trace) if repair.kind == "bundle"]
    assert (result["kind"], result["n"], result["censored"]) == ("bundle", 3, 1)
    assert result["fits"][0]["mean"] == pytest.approx(sum(bundles) / 2)
    assert result["kinds"]["process"]["fits"][0]["mean"] == pytest.approx(9000)
    paper = read_parameters(out)["paper"]
    assert paper["watchdog_bundle_repair"].value == pytest.approx(sum(bundles) / 2)


def test_a_trace_after_a_spreadsheet_and_one_cut_short(trace, file):
    expected = fit(trace, "--family", "exponential")["kinds"]
    with trace.open() as rows:
        text = "\r\n".join(";".join(row).replace(".", ",").upper() for row in csv.reader(rows))
    (saved := trace.with_name("saved.gz")).write_bytes(gzip.compress(text.encode("utf-16")))
    assert fit(saved, "--family", "exponential")["kinds"] == expected
    torn = fit(file(trace.read_text() + "1,a,x,5,repaired,bundle,,4,7"), "--family", "exponential")
    assert (torn["kinds"], torn["left_out"]["cut short"]["lines"]) == (expected, [13])
    with pytest.raises(InputError, match="format 2 is newer"):
        fit(file(trace.read_text().replace("\n1,", "\n2,")))


def test_an_incident_log_updates_its_own_parameters(file, tmp_path):
    out = tmp_path / "parameters.toml"
    out.write_text('[paper]\nprocess_mttf = "30d"\nhardware_mttf = "1d"\n')
    options = ("--replicas", 3, "--observed", "10d", "--family", "exponential")
    result = fit(file(LOG), *options, "--out", out)
    paper = read_parameters(out)["paper"]
    assert paper["hardware_mttf"].value == pytest.approx((720 - 6) / 2 * HOUR)
    assert paper["hardware_repair"].value == pytest.approx(3 * HOUR)
    assert (paper["process_mttf"].value, paper["process_mttf"].source) == (720 * HOUR, "assumed")
    assert result["rates"]["kinds"]["bundle"]["failures"] == 1
    assert [entry["lines"] for entry in result["left_out"].values()] == [[5]]


def test_ping_gives_a_one_way_delay(file, tmp_path):
    replies = (f"64 bytes from b: icmp_seq=1 ttl=64 time={ms} ms\n" for ms in (9, 11, 13))
    result = fit(file("".join(replies)), "--family", "gamma", "--out", tmp_path)
    assert (result["fits"][0]["mean"], result["one_way_ms"]) == pytest.approx((11, 5.5))
    assert read_parameters(tmp_path)["paper"]["majority_delay"].value == 5.5


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("ms\n1\n", ["--family", "weibul"], "Did you mean 'weibull'"),
        ("ms\n1\n", ["--case", "a"], "--case applies to a run"),
        ("ms\n1\n", ["--replicas", "3"], "apply to an incident log"),
        ("ms\n1\n", ["--out", "p.toml"], "not say which parameter"),
        ("ms,censored\n1,1\n", [], "Every duration is censored"),
        (LOG, ["--observed", "30"], "--observed: '30' has no unit"),
        (LOG, ["--replicas", "1", "--observed", "9d"], "names 2 replicas"),
        (LOG, ["--replicas", "3"], "with --observed"),
        ("start,end,kind\n2024-01-01,2024-01-02,bundle\n", [], "--replicas"),
    ],
)
def test_refusals(file, text, options, message):
    with pytest.raises(InputError, match=message):
        fit(file(text), *options)


def test_out_never_replaces_another_kind_of_file(file):
    with pytest.raises(InputError, match="not valid TOML"):
        fit(path := file(LOG), "--replicas", 3, "--observed", "9d", "--out", path)
    assert path.read_text() == LOG


def test_options_of_a_file_are_refused_for_a_run(tmp_path):
    with pytest.raises(InputError, match="--column applies to a file"):
        fit(tmp_path, "--column", "a")


def test_a_log_shows_its_time_without_a_majority_whatever_the_cause(file, tmp_path):
    power_cut = "".join(f"2024-01-08 00:00,2024-01-08 09:00,power,{name}\n" for name in "abc")
    options = ("--replicas", 3, "--observed", "1year", "--family", "exponential")
    options += ("--kind", "power=none", "--kind", "network=none")
    result = fit(file(LOG + power_cut), *options, "--out", tmp_path)
    assert result["rates"]["without_majority_ms"] == 9 * HOUR
    assert "The incident log refutes the model" in " ".join(result["warnings"])
    assert read_parameters(tmp_path)["paper"]["process_mttf"].value > 365 * 24 * HOUR
    command = ["model", "availability", "--params", str(tmp_path), "--stages", "1"]
    assert "without a majority for 9h a year" in CliRunner().invoke(app, command).stdout
