"""The one style of table in the terminal."""

from collections.abc import Iterable, Sequence

from rich.table import Table
from rich.text import Text

from raftlab.terminal.console import console, printable


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> None:
    """Columns not in `left` are set flush right."""
    table = Table(box=None, padding=(0, 0, 0, 2), header_style="dim")
    for column, name in enumerate(header):
        table.add_column(name, justify="left" if column in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console().print(table, soft_wrap=False)
