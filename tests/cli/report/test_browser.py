import base64

import pytest

from tests.cli.browser import opened
from tests.cli.report.pages import HOSTILE
from tests.support import wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tab(reported, tmp_path_factory):
    with opened(reported.path / "report.html", tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


def test_the_first_screen_answers_the_four_questions(tab):
    tab.resize(1200, "screen")
    assert tab.value("[...document.querySelectorAll('#findings h2')].map(h => h.textContent)") == [
        "What was run",
        "What the client suffered",
        "Can the model be trusted here",
        "What to do next",
    ]
    assert tab.value("document.getElementById('findings').getBoundingClientRect().bottom") <= 800


def test_no_request_and_no_error(tab):
    assert (tab.requests(), tab.errors()) == (["forwarded.html"], [])
    assert tab.value("[...document.images].map(i => i.naturalWidth > 0 && !!i.alt)") == [True] * 12


def test_names_stay_text(tab):
    assert tab.value("document.querySelector('h1').textContent") == HOSTILE
    assert tab.value("document.querySelectorAll('script, [onerror]').length") == 0


def test_phone_width(tab):
    tab.resize(360, "screen")
    assert tab.value("document.documentElement.scrollWidth <= document.documentElement.clientWidth")
    # No figure shrinks so far that its 10 pt text is under 9 px.
    assert tab.value("Math.min(...[...document.images].map(i => i.width / i.naturalWidth))") > 0.67


def test_print(tab):
    tab.resize(688, "print")  # A4 less the margins
    rights = (
        "[...document.querySelectorAll('img, table')].map(e => e.getBoundingClientRect().right)"
    )
    assert max(tab.value(rights)) <= 688
    assert base64.b64decode(tab.call("Page.printToPDF")["data"]).startswith(b"%PDF")


def test_a_forwarded_page_still_gives_its_figures(tab, reported, tmp_path):
    tab.call("Page.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
    for name in (f"3-replicas-steady-cdf.{kind}" for kind in ("svg", "pdf", "csv")):
        click = f"document.querySelector('a[download=\"{name}\"]').click()"
        tab.call("Runtime.evaluate", expression=click, userGesture=True)
        original = (reported.path / "figures" / name).read_bytes()
        file = tmp_path / name
        wait_until(lambda: file.exists() and file.read_bytes() == original, name)  # noqa: B023
