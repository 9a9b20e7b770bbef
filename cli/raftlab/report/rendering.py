"""Fills the templates of the pages."""

import re
from importlib.metadata import version
from pathlib import Path

import jinja2
from markupsafe import Markup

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
    environment.filters |= {"day": lambda moment: moment[:10], "prose": _prose}
    page = environment.get_template(template).render(
        values, wording=wording, version=version("raftlab")
    )
    replace_file(path, page.encode(errors="replace"))


def _prose(text: str) -> Markup:
    """What stands between backticks becomes code. All else stays text."""
    parts = enumerate(re.split("`([^`]+)`", text))
    return Markup().join(Markup("<code>%s</code>") % part if n % 2 else part for n, part in parts)
