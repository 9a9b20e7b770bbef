"""What the manual documents exists, and the packages offer nothing else."""

import inspect
import re
import typing
from importlib import import_module

import pytest
import typer.main
from pydantic import BaseModel

from raftlab.main import app
from raftlab_testbed.drivers.system_file.reader import SystemFile
from raftlab_testbed.experiment.settings import Experiment
from raftlab_watchdog.settings import WatchdogSettings
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PACKAGES = [
    "raftlab",
    "raftlab_fitting",
    "raftlab_model",
    "raftlab_model.calibrated",
    "raftlab_records",
    "raftlab_testbed",
    "raftlab_watchdog",
]
# Flags of other programs, such as etcd, pip and systemd, and of the watchdog's own entry point.
OTHER_FLAGS = {
    "--snapshot-count",
    "--strict-reconfig-check",
    "--client-cert-auth",
    "--exclude-editable",
    "--exit-with-stdin",
    "--heartbeat-interval",
    "--include",
    "--latency",
    "--listen-client-http-urls",
    "--no-deps",
    "--now",
    "--pipe",
    "--prefix",
    "--quiet",
    "--quota-backend-bytes",
    "--sample",
    "--uid",
    "--unsafe-no-fsync",
    "--variant",
}


def code_in(text):
    """Each block, and each span between backticks."""
    return [block or span for block, span in re.findall(r"```\w*(.*?)```|`([^`]+)`", text, re.S)]


def unknown_commands_and_flags(text):
    top = typer.main.get_command(app)
    commands = [top, *top.commands.values(), *top.commands["model"].commands.values()]
    options = (option for command in commands for option in command.params)
    flags = {"--help", *(flag for each in options for flag in (*each.opts, *each.secondary_opts))}
    code = "\n".join(code_in(text))
    named = set(re.findall(r"^(?:\$ )?raftlab (?:model )?([a-z]+)", code, re.M))
    flagged = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", code))
    return (named - {command.name for command in commands}) | (flagged - flags - OTHER_FLAGS)


def keys_of(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return {field.alias or name: field for name, field in annotation.model_fields.items()}
    return {k: v for inner in typing.get_args(annotation) for k, v in keys_of(inner).items()}


def unknown_keys(text, settings):
    """Of the tables that are headed by a table's name, such as `[cluster]`."""
    unknown, tables = set(), keys_of(settings)
    for table, rows in re.findall(r"^\| `\[+(\w+)\]+` \|.*\n\|-.*\n((?:\|.*\n)+)", text, re.M):
        first_cells = " ".join(row.split("|")[1] for row in rows.splitlines())
        known = keys_of(tables[table].annotation) if table in tables else {}
        unknown |= {f"{table}.{k}" for k in re.findall(r"`(\w+)", first_cells) if k not in known}
    return {key for key in unknown if not key.startswith("driver.")}  # each driver has its own


def unknown_names(text):
    """Those that examples import, and those in a table's row that starts with a package."""
    found = re.findall(r"^from (raftlab[\w.]*) import (.*)", text, re.M)
    found += re.findall(r"\b(raftlab\w*)\.(\w+)\(", text)
    for package, row in re.findall(r"^\| `(raftlab_\w+)` \|(.*)", text, re.M):
        found.append((package, ", ".join(re.findall(r"`(\w+)`", row))))
    return missing(found)


def missing(names_by_module):
    return {
        f"{module}.{name}"
        for module, names in names_by_module
        for name in re.findall(r"\w+", names)
        if not hasattr(import_module(module), name)
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_what_a_page_documents_exists(page):
    text = page.read_text(encoding="utf-8")
    own = {"watchdog.md": WatchdogSettings, "system-files.md": SystemFile}
    settings = own.get(page.name, Experiment)
    assert unknown_commands_and_flags(text) == set()
    assert unknown_keys(text, settings) == set()
    assert unknown_names(text) == set()


def test_what_does_not_exist_is_found():
    text = (
        "`raftlab run FILE --resume --hurry`, `raftlab model guess` and `raftlab.mend(run)`\n\n"
        "| `[[faults]]` | Meaning |\n|---|---|\n| `kind`, `colour` | Not `this` |\n\n"
        "| `raftlab_records` | `Write` and `Watch` |\n\n"
        "```python\nfrom raftlab_model import SAN, Net\n```\n"
    )
    assert unknown_commands_and_flags(text) == {"--hurry", "guess"}
    assert unknown_keys(text, Experiment) == {"faults.colour"}
    assert unknown_names(text) == {"raftlab.mend", "raftlab_records.Watch", "raftlab_model.Net"}


@pytest.mark.parametrize("package", PACKAGES)
def test_each_public_name_is_in_the_manual_and_has_a_docstring_of_its_own(package):
    code = (each for page in PAGES for each in code_in(page.read_text(encoding="utf-8")))
    module = import_module(package)
    assert set(module.__all__) <= set(re.findall(r"\w+", " ".join(code)))
    for name in module.__all__:
        found = getattr(module, name)
        text = vars(found).get("__doc__") if inspect.isclass(found) else found.__doc__
        assert text, name
        assert not text.startswith(f"{name}("), name  # dataclasses make one up


def test_each_replacement_in_the_changelog_can_be_imported():
    text = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    table = re.search(r"^\| No longer in .*\n.*\n((?:\|.*\n)+)", text, re.M)[1]
    rows = [row.replace("`", "").split("|") for row in table.splitlines()]
    assert missing((row[3].strip(), row[2]) for row in rows) == set()
