import json
import shutil
import subprocess

import pytest

from raftlab_model.calibrated.in_service import sync_time
from raftlab_records.errors import InputError
from raftlab_records.formats.observed import read_observed
from raftlab_records.formats.parameters import read_parameters
from tests.cli.test_fit import fit
from tests.cli.test_fit_cases import CASES
from tests.support import require

QUICK = ("--family", "exponential")
# A disk whose syncs nearly all round to 9 ms, and of which the slowest ten are stalls.
STALLING = """wal: (groupid=0, jobs=1): err= 0: pid=7: Mon Jun  2 09:00:00 2025
  write: IOPS=100, BW=225KiB/s (230kB/s)(21.9MiB/100000msec); 0 zone resets
    sync (usec): min=8100, max=2500k, avg=9700.00, stdev=30000.00
    sync percentiles (msec):
     |  1.00th=[    9], 50.00th=[    9], 99.00th=[    9], 99.90th=[  128],
     | 99.99th=[  900]
     issued rwts: total=0,10000,0,0 short=10000,0,0,0 dropped=0,0,0,0
"""


def fio(folder, *flags):
    require(shutil.which("fio"), "apt install fio")
    command = ["fio", "--name=wal", "--rw=write", "--ioengine=sync", "--size=230000", "--bs=2300"]
    return subprocess.check_output([*command, *flags], cwd=folder, text=True)


def fit_text(folder, text, *flags):
    (folder / "report").write_text(text)
    return fit(folder / "report", *QUICK, *flags)


@pytest.mark.parametrize("flag", ["--fdatasync=1", "--fsync=4"])
def test_the_real_fios_text_and_json_give_its_own_figures(tmp_path, flag):
    both = fio(tmp_path, flag, "--output-format=normal,json+")
    report, end = json.JSONDecoder().raw_decode(both, both.index("{"))
    own = report["jobs"][0]["sync"]["lat_ns"]
    figures = [own["mean"], own["percentile"]["50.000000"], own["percentile"]["99.000000"]]
    for text in (both, both[end:], json.dumps(report, sort_keys=True)):
        result = fit_text(tmp_path, text)
        assert result["n"] == own["N"]
        # The text rounds a percentile up to a whole unit, which on a slow disk is a millisecond.
        digit = 1 if "sync percentiles (msec)" in text else 1e-3
        assert list(result["sample"].values()) == pytest.approx(
            [ns / 1e6 for ns in figures], abs=digit, rel=1e-3
        )


def test_a_test_without_syncs_is_refused_for_that(tmp_path):
    for form in ("normal", "json"):
        with pytest.raises(InputError, match=r"no times of syncs.*--fdatasync=1"):
            fit_text(tmp_path, fio(tmp_path, f"--output-format={form}"))


def test_the_syncs_become_the_models_sync_time(tmp_path):
    fit(CASES / "fio-text.txt", *QUICK, "--out", tmp_path)
    tables = read_parameters(tmp_path)
    assert sync_time(tables).mean == pytest.approx(3.598, rel=1e-3)
    (stalls,) = read_observed(tables).members[0].stalls
    assert (stalls.count, stalls.watched_ms) == (0, 28_906)


def test_the_slow_syncs_become_stalls_and_equal_percentiles_stay_narrow(tmp_path):
    fit_text(tmp_path, STALLING, "--out", tmp_path, "--member", "a")
    tables = read_parameters(tmp_path)
    (stalls,) = read_observed(tables).members[0].stalls
    assert stalls.bins == ((128, 900, 8), (900, 900, 1), (2500, 2500, 1))
    assert 8 <= sync_time(tables).quantiles[20] <= 9
    with pytest.raises(InputError, match="give each disk its --member"):
        fit_text(tmp_path, STALLING, "--out", tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("issued", "", "Include the line 'issued rwts'"),
        ("write:", "", "how long it ran"),
        ("sync percentiles", "", "not their percentiles"),
        ("[  900]", "[    5]", "should be above zero, and rise"),
    ],
)
def test_a_part_of_a_report_is_refused_for_what_it_lacks(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        fit_text(tmp_path, STALLING.replace(old, new), "--out", tmp_path)
