"""The readers' regular expressions must mean the same on every Python that raftlab supports."""

import re

from tests.support import ROOT

POSSESSIVE_GROUP = re.compile(r"(?<!\\)\)(?:[*+?]|\{[\d,]+\})\+")


def test_no_group_is_possessive():
    """Debian 12's Python 3.11.2 keeps part of a repetition that failed. Write (?>(...)*)."""
    assert POSSESSIVE_GROUP.search(r"(?:(?!x).)*+") and not POSSESSIVE_GROUP.search(r"\)*+[a]*+")
    files = list(ROOT.glob("*/raftlab*/**/*.py"))
    assert len(files) > 100
    assert [file.name for file in files if POSSESSIVE_GROUP.search(file.read_text())] == []
