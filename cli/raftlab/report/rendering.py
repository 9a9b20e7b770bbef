"""Fills the templates of the pages."""

from importlib.metadata import version
from pathlib import Path

import jinja2

from raftlab import wording
from raftlab_records.files import replace_file


def write_html(path: Path, template: str, **values: object) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("raftlab.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"day": lambda moment: moment[:10]}
    page = environment.get_template(template).render(
        values, wording=wording, version=version("raftlab")
    )
    replace_file(path, page.encode(errors="replace"))
