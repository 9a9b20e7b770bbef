"""The help and the JSON Schemas, to which the manual points, have every promised name."""

import json
import re
import tomllib
from pathlib import Path
from typing import Annotated

import pytest
import typer.main
from pydantic import TypeAdapter

from raftlab.main import app
from raftlab_records.settings import Duration, Settings
from raftlab_testbed.drivers.system_file.reader import SystemFile
from raftlab_testbed.experiment.settings import Experiment
from raftlab_watchdog.settings import WatchdogSettings
from tests.release.test_documented import keys_of
from tests.support import raftlab

PROMISED = tomllib.loads(Path(__file__).with_name("promised.toml").read_text(encoding="utf-8"))


def unexplained_flags(name, flags):
    command = typer.main.get_command(app)
    for word in name.split():
        command = command.commands[word]
    shown = [each for each in command.params if each.help and not each.hidden]
    return set(flags.split()) - {flag for o in shown for flag in (*o.opts, *o.secondary_opts)}


def unexplained_keys(schema, tables):
    found = set()
    for table, keys in tables.items():
        reference = re.search(r"\$defs/(\w+)", json.dumps(schema["properties"].get(table)))
        known = (schema["$defs"][reference[1]] if table else schema)["properties"]
        found |= {(table, k) for k in keys.split() if not known.get(k, {}).get("description")}
    return found


def misstated_defaults(fields):
    """A schema has no durations as defaults, so a description states its own: By default `1`."""
    wrong = set()
    for name, field in fields.items():
        if stated := re.search(r"By\sdefault\s`(.+?)`", field.description or ""):
            reader = TypeAdapter(Annotated[field.annotation, None, *field.metadata])
            if reader.validate_python(json.loads(stated[1])) != field.default:
                wrong.add(name)
        elif not field.is_required() and not field.default_factory and field.default:
            wrong.add(name)
    return wrong


@pytest.mark.parametrize("command", PROMISED["flags"])
def test_the_help_explains_each_promised_flag(command):
    assert unexplained_flags(command, PROMISED["flags"][command]) == set()


@pytest.mark.parametrize(("kind", "flags"), [("experiment", []), ("system", ["--system"])])
def test_the_schema_explains_each_promised_key(tmp_path, kind, flags):
    raftlab("init", tmp_path / "mine.toml", "--schema", *flags)
    schema = json.loads((tmp_path / "mine.schema.json").read_text(encoding="utf-8"))
    assert unexplained_keys(schema, PROMISED[kind]) == set()


@pytest.mark.parametrize(("kind", "settings"), [("experiment", Experiment), ("system", SystemFile)])
def test_the_schema_states_the_real_defaults(kind, settings):
    top = keys_of(settings)
    for table in PROMISED[kind]:
        assert misstated_defaults(keys_of(top[table].annotation) if table else top) == set(), table


@pytest.mark.parametrize(
    ("kind", "settings"), [("backends", Experiment), ("watchdog", WatchdogSettings)]
)
def test_each_promised_key_of_the_other_tables_exists(kind, settings):
    for table, keys in PROMISED[kind].items():
        assert set(keys.split()) <= keys_of(keys_of(settings)[table].annotation).keys()


def test_what_is_missing_or_misstated_is_found():
    class Table(Settings):
        right: Duration = 1000.0
        """By default `"1s"`."""
        wrong: Duration = 1000.0
        """By default `"2s"`."""
        silent: int = 3

    assert unexplained_flags("model response", "--no-watchdog --resume") == {"--resume"}
    missing = unexplained_keys(Table.model_json_schema(), {"": "right silent gone"})
    assert missing == {("", "silent"), ("", "gone")}
    assert misstated_defaults(Table.model_fields) == {"wrong", "silent"}
