"""Builds report.html: one page that needs no other file and no network.

`run_data` loads the runs, `findings` states what they show, `tables` and `gallery` prepare the
tables and figures, and `page` renders all of it with the Jinja files in `templates`.
"""

from raftlab.report.page import write_report

__all__ = ["write_report"]
