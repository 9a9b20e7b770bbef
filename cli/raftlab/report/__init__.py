"""Builds report.html: one page that needs no other file and no network.

`run_data` loads the runs, `findings` and `model_findings` state what they show, `tables` and
`gallery` prepare the tables and figures, and `page` renders it all with the Jinja `templates`.
"""

from raftlab.report.page import write_report

__all__ = ["write_report"]
