"""A new fit replaces what the last one wrote, and nothing of the user's."""

import re
import shutil
import subprocess

import pytest

from benchmarks.analysis.generated_run import generate_run
from raftlab_fitting import fit_run
from raftlab_records.durations import DAY
from raftlab_records.errors import InputError
from raftlab_records.formats.observed import read_observed
from raftlab_records.formats.parameters import parameters_text, read_parameters
from raftlab_records.systems.description import SHIPPED
from tests.cli.test_fit import LOG, fit
from tests.fitting.inputs.samples_of_kinds import OVSDB, rows
from tests.support import ROOT, raftlab_command

PING = "64 bytes from b: icmp_seq=1 ttl=64 time=14 ms\n"
WATCHED = ("--replicas", 3, "--observed", "10d")
QUICK = ("--family", "exponential")
RELEASED = [ROOT / "tests/records/format-1/parameters.toml", *sorted(SHIPPED.glob("*.toml"))]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return [generate_run(folder / f"{n}", writes=n, trials=0).path for n in (40, 60)]


@pytest.fixture(scope="module")
def fresh(runs):
    """The lines that a fit of the second run gives in a new file."""
    return lines_of(fit_run(runs[1]).parameters)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "p.toml"


def lines_of(tables):
    return {
        f"{table}.{name}": parameters_text({table: {name: entry}})
        for table, entries in tables.items()
        for name, entry in entries.items()
    }


def differences(file, fresh):
    found = lines_of(read_parameters(file))
    return {name for name in found | fresh if found.get(name) != fresh.get(name)}


def edit(file, key, value):
    """Changes the value alone, so that the entry still claims its old source."""
    text, count = re.subn(
        rf'(?m)^({key} = {{ value = )("[^"]*"|\[.*?\])', rf"\g<1>{value}", file.read_text()
    )
    assert count == 1
    file.write_text(text)


def fit_text(text, out, *flags):
    (out.parent / "data").write_text(text)
    return fit(out.parent / "data", *QUICK, "--out", out, *flags)


def test_edits_tables_and_comments_survive_and_the_rest_is_fitted_anew(runs, fresh, out):
    fit(runs[0], "--out", out)
    edits = {"write_cost": '"9ms"', "hardware_mttf": '"9d"', "heartbeat": '"11ms"'}
    for key, value in edits.items():
        edit(out, key, value)
    own = '\n# Our sites\n[zones]\nmttf = "2year"  # by contract\n'
    out.write_text(re.sub(r"(?m)^commit_time.*", r"\g<0>  # on SSDs", out.read_text()) + own)
    for _ in range(2):
        warnings = fit(runs[1], "--out", out)["warnings"]
    calibrated = "calibrated.generated"
    assert differences(out, fresh) == {
        f"{calibrated}.write_cost",
        f"{calibrated}.settings.heartbeat",
        "paper.hardware_mttf",
        "zones.mttf",
    }
    assert read_parameters(out)[calibrated]["write_cost"].value == 9
    assert own in out.read_text() and "# Was" not in out.read_text()
    assert re.search(r"(?m)^commit_time.*n = 60.*  # on SSDs$", out.read_text())
    assert f"keeps your {calibrated}.write_cost, {calibrated}.settings.heartbeat." in warnings[-1]


def test_what_other_files_measured_survives(runs, fresh, out):
    fit(runs[0], "--out", out)
    first = lines_of(read_parameters(out))
    fit_text(PING, out)
    fit_text(LOG, out, *WATCHED)
    fit_text(rows("", OVSDB, [1200, 1500]), out, "--observed", "2h")
    added = lines_of(read_parameters(out)).items() - first.items()
    fit(runs[1], "--out", out)
    assert lines_of(read_parameters(out)) == fresh | dict(added)
    assert {name.split(".")[0] for name, _ in added} == {"paper", "incidents", "observed"}


@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.stem)
def test_a_file_without_checksums_keeps_its_edits_and_no_stale_value(runs, fresh, out, released):
    shutil.copy(released, out)
    fit_text(PING, out)
    edit(out, "hardware_mttf", '"9d"')
    edit(out, "commit_time", '"900ms"')
    edit(out, "poll", '"77ms"')
    for run in runs:
        fit(run, "--out", out)
    kept = ("hardware_mttf", "commit_time", "majority_delay", "replica_delay")
    assert differences(out, fresh) == {f"paper.{name}" for name in kept}
    assert read_parameters(out)["paper"]["hardware_mttf"].value == 9 * DAY
    # Nothing tells an edited setting from one that a run had.
    assert re.search(r'(?m)^# Was in .*settings\]: poll = { value = "77ms"', out.read_text())


def test_a_corrected_log_replaces_the_rates_of_the_first(out):
    fit_text(LOG, out, *WATCHED)
    fit_text(re.sub("(?i)hardware", "process", LOG), out, *WATCHED, "--kind", "network=none")
    paper = read_parameters(out)["paper"]
    assert paper["process_mttf"].n == 2 and not {"hardware_mttf", "hardware_repair"} & set(paper)


def test_an_experiment_is_never_taken_for_a_parameter_file(runs, out):
    out.write_text(text := '[cluster]\nraft = "etcd"\n')
    with pytest.raises(InputError, match="not a parameter file"):
        fit(runs[0], "--out", out)
    with pytest.raises(InputError, match="not a parameter file"):
        fit_text(PING, out)
    assert out.read_text() == text


def test_a_runs_own_file_with_a_typing_mistake_is_not_replaced(runs, tmp_path):
    run = shutil.copytree(runs[0], tmp_path / "run")
    (run / "parameters.toml").write_text(text := "[zones]\nmttf = 2year\n")
    with pytest.raises(InputError, match="needs quotes"):
        fit(run)
    assert (run / "parameters.toml").read_text() == text


@pytest.mark.slow
def test_three_members_logs_at_once_all_count(out, tmp_path):
    (tmp_path / "log").write_text(rows("", OVSDB, [1200, 1500]))
    command = raftlab_command("fit", tmp_path / "log", *QUICK, "--out", out, "--member")
    fits = [subprocess.Popen([*command, name], stdout=subprocess.DEVNULL) for name in "abc"]
    assert [each.wait() for each in fits] == [0, 0, 0]
    members = read_observed(read_parameters(out)).members
    assert sorted(member.name for member in members) == ["a", "b", "c"]
