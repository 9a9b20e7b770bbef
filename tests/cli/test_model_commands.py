import csv
import json
import signal
import subprocess
import sys

import pytest

from tests.support import raftlab, raftlab_command

pytestmark = pytest.mark.slow


def model(*arguments):
    return json.loads(raftlab("model", *arguments, "--json").stdout)


def test_response_is_every_millisecond_of_a_second_by_default():
    found = model("response", "--replicas", 3, "--failures", 2)
    assert found["time_ms"] == list(range(1, 1001))
    assert found["probability"][499] == pytest.approx(0.46744869, abs=1e-8)
    assert 0 < found["error_bound"] <= 1e-9 < found["states"]


def test_times_keep_their_order_and_flags_reach_the_model():
    flags = ("--failures", 2, "--failure-mix", "bundle", "--no-watchdog")
    found = model("response", *flags, "--at", "1s", "--at", "50 MS", "0.2s")
    assert found["time_ms"] == [1000, 50, 200]
    assert found["probability"] == pytest.approx([0.25630445, 0.24962648, 0.25125358], abs=1e-8)


def test_availability_in_words_and_over_a_range():
    text = raftlab("model", "availability", "--no-watchdog", "--at", "0h..1000h").stdout
    assert "3.348492e-05 (4.48 nines)" in text
    assert "17.6min a year" in text
    assert text.count(" 1000h  3.348e-05") == 1


def test_flags_override_the_file_and_the_file_overrides_the_papers_table(tmp_path):
    file = tmp_path / "my parameters.toml"
    lines = ["[paper]", 'watchdog_process_repair = "3 min"', 'watchdog_bundle_repair = "1H"']
    file.write_text("\n".join(lines), encoding="utf-8-sig", newline="\r\n")
    changes = ("--set", "watchdog_bundle_repair=180 s", "--set", "data_plane_mttf=never")
    found = model("availability", "--params", file, *changes)
    assert found["unavailability"] == pytest.approx(3.348492198e-05, rel=1e-8)


def test_a_matrix_sets_the_size_and_simulation_checks_it(tmp_path):
    file = tmp_path / "links.csv"
    file.write_text(
        "\n".join(",".join("0ms" if i == j else "5ms" for j in range(5)) for i in range(5))
    )
    options = ("response", "--link-delays", file, "--failures", 0, "--at", "23ms")
    solved, simulated = model(*options), model(*options, "--simulate", 20_000)
    assert solved["replicas"] == 5
    assert 0.45 < solved["probability"][0] < 0.55  # the mean is 4 × 5 + 3 ms
    assert simulated["probability"][0] == pytest.approx(solved["probability"][0], abs=0.015)
    assert simulated["low"][0] < simulated["probability"][0] < simulated["high"][0]


def test_unequal_links_are_not_averaged_and_the_output_says_how_it_was_made(tmp_path):
    file = tmp_path / "links.csv"
    file.write_text("0ms,1ms,20ms\n1ms,0ms,20ms\n20ms,20ms,0ms\n")
    options = ("response", "--link-delays", file, "--failures", 0, "--stages", 200, "--at", "60ms")
    # Two of the three leaders answer in 45 ms and the other in 83. The mean would be 58 ms.
    solved = model(*options)
    assert solved["probability"] == pytest.approx([2 / 3], abs=1e-6)
    assert (solved["links"], solved["error_bound"] <= 1e-9) == ("each", True)

    too_large = (*options, "--memory-limit", "1kB")
    simulated = model(*too_large)
    assert (simulated["method"], simulated["confidence"]) == ("simulation", 0.999)
    assert abs(simulated["probability"][0] - 2 / 3) < simulated["error_bound"] < 0.004
    done = raftlab("model", *too_large, "--tolerance", "1e-6")
    assert "400,000 simulated requests" in done.stdout
    assert "off by more than 0.0032" in done.stdout
    assert "--tolerance 1e-06 is not met" in done.stderr

    exported = raftlab("model", "export", "--link-delays", file, "--out", tmp_path / "san.dot")
    assert "uses the means" in exported.stderr
    assert model("availability", "--link-delays", file)["links"] == "mean"


def test_a_plain_solve_imports_nothing_slow_that_it_does_not_use():
    options = ("response", "--replicas", "3", "--method", "galerkin", "--at", "50ms")
    command = [sys.executable, "-X", "importtime", "-m", "raftlab", "model", *options]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.split("|")[-1].strip() for line in lines}
    assert "numpy" in imported
    assert not imported & {"psutil", "pandas", "rich", "raftlab_model.sweeps"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model response --replicas 2", "3 to 99 replicas"),
        ("model response --replicas three", "Invalid value for '--replicas'"),
        ("model response --failures -1", "0 to 3 failures, not -1"),
        ("model response --failures 4", "0 to 3 failures"),
        ("model response --at 50", "--at: '50' has no unit"),
        ("model response --stages 0", "--stages: should be a whole number"),
        ("model response --failure-mix bundel", "Did you mean 'bundle'"),
        ("model response --set client_timout=1s", "Did you mean 'client_timeout'"),
        ("model response --set client_timeout=80", "has no unit"),
        ("model response --replicas 99 --failures 99 --memory-limit 16GB", "--stages 5"),
        ("model response --replicas 7 --failures 4 --memory-limit 1MB", "limit is 0.001 GB"),
        ("model availability --params absent.toml", "absent.toml: cannot read"),
        ("model export --out chain.txt", ".drn, .sm, .tra, .dot"),
        ("study cluster-size scalabilty", "Did you mean 'scalability'"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(tmp_path, arguments, message):
    done = raftlab(*arguments.split(), "--json", expect=2, cwd=tmp_path)
    assert message in done.stderr
    assert not done.stdout
    assert not list(tmp_path.iterdir())


def test_a_long_solve_shows_its_steps_and_stops_on_ctrl_c():
    command = raftlab_command("model", "response", "--replicas", 19, "--failures", 10)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as p:
        try:
            assert [p.stderr.readline(), p.stderr.readline()] == [
                "Generating states\n",
                "Solving\n",
            ]
            p.send_signal(signal.SIGINT)
            output, errors = p.communicate(timeout=60)
        finally:
            p.kill()
    assert (p.returncode, output) == (130, "")
    assert "Traceback" not in errors


def test_every_study_writes_its_figure_and_data(tmp_path):
    options = ("--max-replicas", 3, "--out", tmp_path, "--workers", 1, "--json")
    studies = json.loads(raftlab("study", "all", *options).stdout)["studies"]
    assert len(studies) == 7
    assert sorted(map(str, tmp_path.glob("[!.]*"))) == sorted(
        f for s in studies for f in s["files"]
    )

    def cell(study, column, **where):
        with (tmp_path / f"{study}.csv").open() as file:
            (row,) = (row for row in csv.DictReader(file) if where.items() <= row.items())
        return pytest.approx(float(row[column]), rel=1e-7)

    on = {"watchdog": "1", "time_ms": "500"}
    assert cell("cluster-size", "probability", replicas="3", **on) == 0.99610893
    assert cell("majority-mixed", "probability", replicas="5", **on) == 0.58050507
    assert cell("majority-bundle", "probability", replicas="3", **on) == 0.84616103
    assert cell("seven-replicas", "probability", failures="4", **on) == 0.67459091
    off = {"watchdog": "0", "replicas": "3", "time_h": "1000"}
    assert cell("unavailability", "unavailability", **off) == 3.348492198e-05
    coarse = model("response", "--replicas", 7, "--failures", 4, "--stages", 5, "--at", "500ms")
    error = cell("erlang-stages", "error", stages="5", **on).expected
    assert error == pytest.approx(coarse["probability"][0] - 0.67459091, abs=1e-8)
