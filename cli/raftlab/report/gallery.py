"""Saves each figure as SVG, PDF and CSV, and packs them into the page."""

import base64
from dataclasses import dataclass
from pathlib import Path

from raftlab.plots.chart import Chart, ChartFolder

FIGURES = "figures"
# Once the page holds this many bytes, downloads are linked from figures/ instead of embedded.
_PAGE_BUDGET = 4_500_000
_TYPES = {".svg": "image/svg+xml", ".pdf": "application/pdf", ".csv": "text/csv;charset=utf-8"}


@dataclass(frozen=True)
class Picture:
    name: str
    description: str
    image: str  # as an <img>, so that nothing in a label can become part of the page
    downloads: dict[str, str]  # by extension
    size: tuple[int, int]


class Gallery:
    def __init__(self, page: Path) -> None:
        self._folder = ChartFolder(page.parent / FIGURES)
        self._prefix = "" if page.stem == "report" else f"{page.stem} "
        self._budget = _PAGE_BUDGET

    def add(self, chart: Chart, description: str, file_name: str = "") -> Picture:
        files = self._folder.save(chart, self._prefix + (file_name or description))
        image = files[0]
        shown, downloads = _data_url(image), {}
        self._budget -= len(shown)
        for file in files:
            packed = _data_url(file)
            self._budget -= len(packed)
            downloads[file.suffix[1:]] = packed if self._budget >= 0 else f"{FIGURES}/{file.name}"
        width, height = (round(96 * inches) for inches in chart.figure.get_size_inches())
        return Picture(image.stem, description, shown, downloads, (width, height))


def is_part_of_report(page: Path, file: Path) -> bool:
    """Whether `page` is a report, and `file` is that page or a figure as the page holds it.

    This is how a report without checksums is recognised.
    """
    text = page.read_text(errors="replace") if page.is_file() else ""
    return '<p class="kicker">raftlab report</p>' in text and (
        file == page or f'"{FIGURES}/{file.name}"' in text or _data_url(file) in text
    )


def _data_url(file: Path) -> str:
    return f"data:{_TYPES[file.suffix]};base64,{base64.b64encode(file.read_bytes()).decode()}"
