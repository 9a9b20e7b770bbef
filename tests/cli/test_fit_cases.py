"""Made-up files in the shape of public ones, through the whole command."""

import math
from pathlib import Path

import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab_records.durations import DAY, UNIT_MS
from raftlab_records.errors import InputError
from tests.cli.test_fit import fit

CASES = Path(__file__).parents[1] / "fitting" / "inputs" / "cases"
A_YEAR = "--replicas 3 --observed 1year"


def fit_case(command):
    name, *flags = command.split()
    return fit(CASES / name, *flags, "--family", "exponential")


@pytest.mark.parametrize(
    ("command", "n", "mean", "unit"),
    [
        ("log-clock.log", 10, 172.4, "ms"),
        ("log-serial.log --unit ms", 9, 1734, "ms"),
        ("tool-output.log", 6, 7.572, "ms"),
        ("json-log.jsonl --series took", 4, 198.1, "ms"),
        ("json-log.jsonl --column took", 4, 198.1, "ms"),
        ("id-column.csv --unit min", 8, 43.38, "min"),
        ("clock-column.csv --unit ms", 10, 4.548, "ms"),
        ("min-is-minimum.csv --column rtt_min --unit ms", 10, 49.89, "ms"),
        ("counts.csv", 9955, 11.24, "ms"),
        ("prometheus.txt", 48_000, 4.14, "ms"),
        ("long-format.csv --column metric_value --unit ms --series call_duration", 6, 138.5, "ms"),
        ("series-in-rows.csv --unit s --series case_x", 70, 0.02097, "s"),
        ("minutes-seconds.csv", 8, 1710, "s"),
        ("akka-delay.log", 7, 5343, "ms"),
        ("bench-median.txt", 20_000, 8, "ms"),
        ("fio-text.txt", 8000, 3.598, "ms"),
        ("fio-json.json", 3000, 2.177, "ms"),
        ("ping-language.txt", 4, 11.5, "ms"),
        (f"date-and-time-apart.csv {A_YEAR}", 4, 16, "min"),
        (f"log-headers.csv {A_YEAR} --kind hardware", 5, 95.4, "min"),
    ],
)
def test_the_sample(command, n, mean, unit):
    result = fit_case(command)
    assert result["n"] == n
    mean_ms = result["sample"]["mean"] * UNIT_MS[result["unit"]]
    assert mean_ms == pytest.approx(mean * UNIT_MS[unit], rel=1e-3)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("json-log.jsonl", "several series.*took.*duration.*--series"),
        ("p99-series.csv", "'p99 fsync' holds percentiles"),
        ("status-text.txt", "holds no durations"),
        ("status-text.txt --unit ms", "holds no durations"),
        ("id-column.csv --column ticket_id --unit min", "holds ids"),
        ("clock-column.csv", "'latency' has no unit"),
        ("clock-column.csv --column timestamp_ms", "holds clock times"),
        ("min-is-minimum.csv", "rtt_avg, rtt_min, rtt_max"),
        ("min-is-minimum.csv --column rtt_min", "seems to mean the minimum"),
        ("long-format.csv --column metric_value --unit ms", "'calls'.*'call_duration'.*'bytes_in'"),
        ("series-in-rows.csv --unit s", "'case_x'.*'case_y'.*--series"),
        (f"log-headers.csv {A_YEAR}", "lacks kind.*--kind"),
    ],
)
def test_the_refusal(command, message):
    with pytest.raises(InputError, match=message):
        fit_case(command)


@pytest.mark.parametrize(
    ("name", "median_ms", "p99_ms"),
    [
        ("bench-median.txt", 4.2, 9.2),
        ("fio-text.txt", 2.632, 16.698),
        ("fio-json.json", 1.691, 8.641),
    ],
)
def test_a_files_own_percentiles_are_those_of_the_sample_and_near_the_fits(name, median_ms, p99_ms):
    result = fit(CASES / name, "--family", "lognormal")
    own = [result["sample"][key] * UNIT_MS[result["unit"]] for key in ("median", "p99")]
    assert own == pytest.approx([median_ms, p99_ms], rel=1e-3)
    fitted = math.exp(result["fits"][0]["parameters"]["mu"]) * UNIT_MS[result["unit"]]
    assert fitted == pytest.approx(median_ms, rel=0.05)


def test_percentiles_that_contradict_the_bars_are_refused(tmp_path):
    text = (CASES / "bench-median.txt").read_text().replace("99.9% in 0.9462", "99.9% in 0.0462")
    (tmp_path / "mixed").write_text(text)
    with pytest.raises(InputError, match="contradict its bars"):
        fit(tmp_path / "mixed")


@pytest.mark.parametrize("name", ["log-clock.log", "akka-delay.log", "fio-text.txt", "counts.csv"])
def test_a_terminals_colours_change_nothing(tmp_path, name):
    first, rest = (CASES / name).read_text().split("\n", 1)
    (tmp_path / name).write_text(f"\x1b[1;32m{first}\x1b[0m\n{rest}")
    assert fit(tmp_path / name, "--family", "exponential") == fit_case(name)


def test_the_output_says_what_was_read():
    done = CliRunner().invoke(app, ["fit", str(CASES / "clock-column.csv"), "--unit", "ms"])
    said = " ".join(done.stdout.split())
    assert "Read the column 'latency': 10 rows in lines 2 to 11. The unit is from --unit." in said
    assert "Sample: mean 4.548, median" in said
    assert "mean median p99" in said


def test_percentiles_stand_for_the_values_behind_them():
    result = fit_case("percentiles.hgrm --column Value --unit ms")
    summary = result["sample"]
    assert result["n"] == 20_000
    assert summary["mean"] == pytest.approx(8.89, rel=0.01)  # the file holds only its bins
    assert summary["median"] == pytest.approx(5.94, rel=1e-3)


def test_a_column_of_successes_censors_the_failures():
    result = fit_case("success-column.csv --column elapsed --unit ms --censored-column success")
    assert (result["n"], result["censored"]) == (12, 2)


def test_replies_below_pings_resolution_count():
    result = fit_case("ping-below-1ms.txt")
    assert result["n"] == 10
    assert 1 < result["sample"]["mean"] <= 1.8


@pytest.mark.parametrize(
    ("command", "kind", "days"),
    [
        ("other-kinds.csv --replicas 3 --observed 338d", "hardware", 507),
        (
            "other-kinds.csv --replicas 3 --observed 338d --kind software=process",
            "process",
            507 / 2,
        ),
        (f"date-and-time-apart.csv {A_YEAR}", "process", 274),
        (f"log-headers.csv {A_YEAR} --kind hardware", "hardware", 219),
    ],
)
def test_the_mttf(command, kind, days):
    rate = fit_case(command)["rates"]["kinds"][kind]
    assert rate["mttf_ms"] / DAY == pytest.approx(days, abs=0.6)


def test_rows_of_an_unknown_kind_support_no_bound():
    said = " ".join(fit_case("other-kinds.csv --replicas 3 --observed 338d")["warnings"])
    assert "MTTF is above" not in said
    assert "--kind software=process" in said
