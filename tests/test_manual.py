"""A stranger's path: install outside the checkout; run the demo, the manual and the examples."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
import tomli_w

from raftlab_records.formats.rows import Repair, Write
from raftlab_records.formats.run import Run
from tests import walkthrough
from tests.support import ROOT, require

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

WALKTHROUGHS = sorted(ROOT.glob("docs/walkthroughs/*.md"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *WALKTHROUGHS]
NOBODY = 65534
SYSTEM_PYTHON = "/usr/bin/python3"


class Stranger:
    """Not root, in a folder with a space in its name, behind a proxy that answers nothing."""

    def __init__(self, home):
        self.home = home
        self.tools = home / "my tools"
        self.user = {"user": NOBODY, "group": NOBODY} if os.geteuid() == 0 else {}
        self.environment = {
            "PATH": f"{self.tools}/bin:/usr/bin:/bin",
            "HOME": str(home),
            "LANG": "C.UTF-8",
            "http_proxy": "http://127.0.0.1:1",
        }

    def install(self, *arguments):
        command = [self.tools / "bin" / "python", "-m", "pip", "install", "-q", *arguments]
        subprocess.run(command, check=True, cwd=self.home)

    def folder(self, name):
        path = self.home / name
        walkthrough.copy_inputs(path)
        if (self.home / "runs").exists():
            shutil.copytree(self.home / "runs", path / "runs")
        self.own(path)
        return path

    def own(self, folder):
        for path in [folder, *folder.rglob("*")] if self.user else ():
            os.lchown(path, NOBODY, NOBODY)

    def run(self, *command, cwd=None, **environment):
        done = subprocess.run(
            command,
            cwd=cwd or self.home,
            env=self.environment | environment,
            capture_output=True,
            text=True,
            **self.user,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done


@pytest.fixture(scope="module")
def stranger():
    with tempfile.TemporaryDirectory(prefix="a stranger ") as name:
        home = Path(name)
        person = Stranger(home)
        person.own(home)
        # Root's own Python may lie where nobody else can read it.
        python = SYSTEM_PYTHON if person.user else sys.executable
        made = subprocess.run([python, "-m", "venv", person.tools], capture_output=True)
        require(made.returncode == 0, "apt install python3-venv")
        build = [sys.executable, "-m", "build", "--wheel", "--outdir", home, ROOT]
        subprocess.run(build, check=True, capture_output=True)
        person.install("--no-compile", next(home.glob("*.whl")))  # compiling all takes a minute
        person.own(home)
        person.demo = person.run("raftlab", "demo", "--out", "runs/demo")
        yield person


def test_the_demo_measures_fits_and_reports(stranger):
    run = Run.open(stranger.home / "runs" / "demo")
    assert [(case.setup.replicas, case.verdict) for case in run.cases] == [
        (3, "valid"),
        (5, "valid"),
    ]
    assert sum(write.scenario == "steady" for write in run.rows(Write)) == 600
    assert sum(repair.role == "leader" for repair in run.rows(Repair)) >= 55
    story = re.findall(r"^\d\. (\w+)", stranger.demo.stdout, re.MULTILINE)
    assert story == ["Calibrate", "Predict", "Run", "Compare", "Plan"]
    assert "A write should take" in stranger.demo.stdout
    told = " ".join(stranger.demo.stdout.split())
    assert re.search(r"repaired [1-9] stopped bundles? and [1-9]\d* killed process", told)
    assert re.search(r"CTMC: median write .*; median outage .*; p90 outage .* Its verdicts", told)
    assert "a year" not in stranger.demo.stdout
    assert (run.path / "plan" / "plan.html").stat().st_size < 1e6
    compared = json.loads((run.path / "comparison.json").read_text())["cases"]
    assert {(case["replicas"], case["held_out"]) for case in compared} == {(3, False), (5, True)}
    for case in (case for case in compared if case["scenario"] == "steady"):
        assert all(
            case["quantiles_ms"][of]["p50"] > 9
            for of in ("measured", "calibrated", "analytic", "paper")
        )
    assert "runs/demo/report.html" in stranger.demo.stdout
    assert stranger.demo.stderr == "Case 1 of 2: 3 replicas\nCase 2 of 2: 5 replicas\n"
    assert not re.search("[\x1b\r]", stranger.demo.stdout + stranger.demo.stderr)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in re.findall(r"\]\(([^):]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The paper's `model`\n```sh\n# comment\n```\n"
        "[a](#the-papers-model) [b](page.md#comment) [c](gone.md) [d](https://example.org/x)"
    )
    assert list(broken_links(page)) == ["page.md#comment", "gone.md"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_run(stranger, page):
    text = page.read_text()
    folder = stranger.folder(f"{page.parent.name} {page.stem}")
    if page in WALKTHROUGHS:
        walkthrough.follow(
            page, folder, lambda command: stranger.run("sh", "-ec", command, cwd=folder).stdout
        )
    for language, shell in (("sh", ["sh", "-ec"]), ("python", ["python", "-c"])):
        if blocks := re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            # The README's make targets are what is running this test, or has just been tried.
            stranger.run(*shell, re.sub(r"(?m)^make .*", "", "\n".join(blocks)), cwd=folder)


def test_version_completion_and_no_colour(stranger):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert stranger.run("raftlab", "--version").stdout == f"raftlab {version}\n"
    words = {"_RAFTLAB_COMPLETE": "complete_bash", "COMP_WORDS": "raftlab doc", "COMP_CWORD": "1"}
    assert stranger.run("raftlab", **words).stdout.split() == ["doctor"]
    assert "\x1b[3" in stranger.run("raftlab", "doctor", FORCE_COLOR="1", TERM="xterm").stdout
    plain = stranger.run("raftlab", "doctor", FORCE_COLOR="1", TERM="xterm", NO_COLOR="1")
    assert "\x1b[3" not in plain.stdout


@pytest.fixture(scope="module")
def from_git(stranger):
    require((ROOT / ".git").exists(), "needs a git checkout")
    stranger.install("--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
    return stranger.tools / "bin" / "raftlab"


def shrunk(experiment):
    """The same tables with the least of everything."""
    for table in ("cluster", "disk", "watchdog"):
        for key, value in experiment.get(table, {}).items():
            experiment[table][key] = (
                value[-1 if key == "raft" else 0] if isinstance(value, list) else value
            )
    experiment.setdefault("workload", {})["writes"] = 30
    for fault in experiment.get("faults", []):
        fault |= {"duration": "2s"} if "duration" in fault else {"repeat": 1}
    return experiment


# external-etcd.toml needs its owner's cluster, and power-cut.toml both cores. test_external.py and
# test_vm.py in tests/testbed/backends/ stand in for them.
ELSEWHERE = {"external-etcd.toml", "power-cut.toml"}


@pytest.mark.parametrize(
    "example", sorted({path.name for path in ROOT.glob("examples/*.toml")} - ELSEWHERE)
)
def test_an_example_runs_from_a_git_install(from_git, tmp_path, request, example):
    experiment = shrunk(tomllib.loads((ROOT / "examples" / example).read_text()))
    if experiment["cluster"].get("raft") == "karaf":
        require(shutil.which("mvn") and shutil.which("javac"), "apt install maven default-jdk")
    if experiment["cluster"].get("backend") == "docker":
        experiment["docker"] = request.getfixturevalue("docker_engine").table
    if experiment["cluster"].get("backend") == "ssh":
        experiment["ssh"] = request.getfixturevalue("ssh_lab").table(keep=True)
    (tmp_path / example).write_text(tomli_w.dumps(experiment))
    command = [from_git, "run", example, "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    result = json.loads(done.stdout)
    assert result["verdict"] == "valid"
    assert (tmp_path / result["report"]).stat().st_size > 10_000
