"""The check of a walkthrough's output must fail when the page is out of date."""

import subprocess

import pytest

from tests.walkthrough import follow, shows

PRINTED = "etcd, 5 replicas\n  p99.9   1.02s   meets\nDown for 12.5 min a year.\n"


@pytest.mark.parametrize(
    ("shown", "same"),
    [
        (PRINTED, True),
        ("etcd, 5 replicas p99.9 990 ms meets\n...", True),
        ("...\nDown for ... a year.", True),
        ("etcd, 5 replicas", False),
        ("etcd, 3 replicas ...", False),
        ("... p99.9 1.1s ...", False),
        ("... p99.8 ...", False),
        ("... misses ...", False),
        ("... 12.5 s a year.", False),
        ("... Down ... etcd ...", False),
    ],
)
def test_what_counts_as_the_same_output(shown, same):
    assert shows(shown, PRINTED) == same


def followed(folder, text):
    (folder / "page.md").write_text(text)
    follow(
        folder / "page.md",
        folder,
        lambda command: subprocess.check_output(["sh", "-ec", command], cwd=folder, text=True),
    )


def test_files_are_saved_and_commands_run_in_order(tmp_path):
    page = (
        "Save `a.toml`:\n\n```toml\nx = 1\n```\n\n```console\n$ cp a.toml \\\n  b\n$ cat b\n{}\n```"
    )
    followed(tmp_path, page.format("x = 1"))
    with pytest.raises(AssertionError, match=r"`cat b` now prints:\n *x = 1"):
        followed(tmp_path, page.format("x = 2"))


def test_a_page_must_show_some_output(tmp_path):
    with pytest.raises(AssertionError, match="shows no output"):
        followed(tmp_path, "```console\n$ true\n```\n")
