"""raftlab init, compose, doctor and clean."""

import json
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from raftlab.terminal.console import JsonFlag, console, echo, print_json
from raftlab_records.errors import InputError, StorageError

app = typer.Typer()


@app.command()
def init(
    file: Annotated[
        Path | None, typer.Argument(help="Where to write it: experiment.toml, or system.toml.")
    ] = None,
    system: Annotated[
        bool, typer.Option("--system", help="Write a system file, which describes your own server.")
    ] = False,
    schema: Annotated[
        bool, typer.Option("--schema", help="Also write a JSON Schema, and point editors to it.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented experiment file, or a system file, to start from."""
    name = "system.toml" if system else "experiment.toml"
    file = file or Path(name)
    if system and file.suffix.lower() != ".toml":
        raise InputError(f"{file}: the name of a system file ends in .toml.")
    template = resources.files("raftlab") / "experiments" / name
    files = {file: template.read_text(encoding="utf-8")}
    if schema:
        from urllib.parse import quote

        from raftlab_testbed.drivers.system_file.reader import SystemFile
        from raftlab_testbed.runner.campaign import experiment_schema

        described = SystemFile.model_json_schema() if system else experiment_schema()
        schema_file = file.with_name(f"{file.stem}.schema.json")
        files[file] = f"#:schema ./{quote(schema_file.name)}\n{files[file]}"
        files[schema_file] = json.dumps(described, indent=1) + "\n"
    for path in files:
        if path.exists():
            raise InputError(f"{path}: already exists. Give another name.")
    created = []
    for path, text in files.items():
        try:
            with path.open("x", encoding="utf-8") as output:
                created.append(path)
                output.write(text)
        except OSError as error:
            for each in created:
                each.unlink()
            raise StorageError(path, error) from error
    if as_json:
        print_json({"files": list(map(str, files))})
    else:
        step = "Edit it, and then: raftlab identify" if system else "Next: raftlab run"
        echo(f"Wrote {' and '.join(map(str, files))}. {step} {file}")


@app.command()
def compose(
    file: Annotated[Path, typer.Argument(help="The experiment.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the project.")],
    case: Annotated[
        str | None, typer.Option(help="Which case, as `run --dry-run` names it.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a case's Compose project, to bring up by hand."""
    from raftlab_fitting.inputs.matrix import read_matrix
    from raftlab_records.errors import choices
    from raftlab_testbed.backends.docker.project import write_project
    from raftlab_testbed.runner.campaign import load_campaign

    points = {point.name: point for point in load_campaign(file, read_matrix).points}
    name = case or (next(iter(points)) if len(points) == 1 else "")
    if name not in points:
        raise InputError(
            f"{file}: choose one of its cases with --case. {choices(name, sorted(points))}"
        )
    write_project(points[name], out)
    if as_json:
        print_json({"project": str(out), "case": name})
        return
    echo(
        f"Wrote {out}. In that folder:\n"
        "  export RAFTLAB_TOKEN=$(openssl rand -hex 24) "
        "RAFTLAB_PEER_PASSWORD=$(openssl rand -hex 24)\n"
        "  docker compose build && docker compose up -d"
    )


@app.command()
def doctor(as_json: JsonFlag = False) -> None:
    """Say what this host can run, and how to get the rest."""
    from raftlab_testbed.runner.doctor import examine

    findings = examine()
    if as_json:
        print_json({"checks": [finding._asdict() for finding in findings]})
        return
    width = max(len(finding.name) for finding in findings)
    for name, ok, detail in findings:
        console().print("yes" if ok else "no ", style="green" if ok else "yellow", end="  ")
        echo(f"{name:<{width}}  {detail}")


@app.command()
def clean(as_json: JsonFlag = False) -> None:
    """Remove what killed runs left behind, and nothing else."""
    from raftlab_testbed.backends import leftovers

    removed, problems = leftovers.clean()
    if as_json:
        print_json({"removed": removed, "problems": problems})
    else:
        lines = [*(f"Removed {thing}" for thing in removed), *problems]
        echo("\n".join(lines) or "Nothing was left behind.")
    if problems:
        raise typer.Exit(1)
