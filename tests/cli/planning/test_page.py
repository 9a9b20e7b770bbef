"""plan.html, in Chromium, against what `raftlab plan` prints."""

import base64
import re

import pytest

from raftlab_fitting.planning import nearby
from raftlab_model.calibrated.components import COMPONENTS
from tests.cli.browser import opened
from tests.cli.planning.asking import answer, etcd_file, printed
from tests.support import wait_until

pytestmark = pytest.mark.slow

HOSTILE = "</style><b>x</b><img src=x onerror=alert(1)>"
ZONES = {"a": {"b": "4ms", HOSTILE: "9ms"}, "b": {HOSTILE: "7ms"}}
PLACEMENTS = [{"a": 1, "b": 1, HOSTILE: 1}, {"a": 3}]
STALLS = {"kind": "disk", "schedule": "poisson", "mttf": "1h", "duration": "1s", "down_for": "0.7s"}
ASKED = "--deadline 1200ms --probability 0.99"
SHOWN = "[...document.querySelectorAll('.plan')].filter(plan => plan.checkVisibility())"


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    network = {"matrix": ZONES, "placement": PLACEMENTS}
    file = etcd_file(tmp_path_factory.mktemp("plan"), network=network, faults=[STALLS])
    return "plan", file, "--election-timeout", "250ms,1s"


@pytest.fixture(scope="module")
def page(command):
    out = command[1].with_name("out")
    with pytest.MonkeyPatch.context() as patch:  # so that a slow machine offers every goal too
        patch.setattr(nearby, "SECONDS_IN_ALL", 1e6)
        patch.setattr(nearby, "SECONDS_EACH", 1e6)
        printed(*command, *ASKED.split(), "--out", out)
    return out / "plan.html"


@pytest.fixture(scope="module")
def browser(page, tmp_path_factory):
    with opened(page, tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


@pytest.fixture
def tab(browser):
    browser.resize(1200, "screen")
    pick(browser, 0)
    return browser


def pick(tab, number):
    tab.value(f"document.querySelector('label[for=goal-{number}]').click()")


def shown(tab, selector):
    """The text of those elements in the plan that shows. There must be only one."""
    texts = f"plan => [...plan.querySelectorAll('{selector}')].map(each => each.innerText)"
    (found,) = tab.value(f"{SHOWN}.map({texts})")
    return [" ".join(each.split()) for each in found]


def test_every_goal_shows_what_the_command_prints_for_it(tab, command):
    answers = []
    for number in range(tab.value("document.querySelectorAll('input').length")):
        pick(tab, number)
        (flags,) = shown(tab, ".flags") or [ASKED]
        text = printed(*command, *flags.split()).replace("`", "")
        sentences = " ".join(shown(tab, ".answer > p"))
        assert text.startswith(f"Goal for etcd: {shown(tab, 'h2')[0]} {sentences} "), flags
        assert text.partition(sentences)[2].split()[0] in ("needless", "replicas")  # the table
        settings = re.findall(r"# Flags .*--heartbeat-interval=\d+", text)
        assert shown(tab, "pre") == settings
        warnings = text.partition(" Next: ")[0].split(" warning: ")[1:]
        assert shown(tab, ".notice li") == warnings
        answers.append((flags, shown(tab, ".choice")[0], *warnings))
    assert len({flags for flags, *_ in answers}) >= 20
    said = " ".join(map(str, answers))
    for kind in ("timeout 250 ms", "timeout 1 s", "No option"):
        assert kind in said
    assert {len(each) > 2 for each in answers} == {True, False}, "warnings follow the choice"


def test_it_is_small_and_asks_for_nothing(tab, page):
    assert (set(tab.requests()), tab.errors()) == ({"forwarded.html"}, [])
    assert page.stat().st_size < 1e6
    text = tab.value("document.querySelector('main').textContent")
    assert "the time to replay the log" in text
    assert [each for each in ("`", "process:leader", *COMPONENTS) if each in text] == []


def test_the_arrow_keys_reach_every_goal(tab):
    tab.call("Emulation.setFocusEmulationEnabled", enabled=True)
    tab.value("(h => { h.tabIndex = -1; h.focus() })(document.querySelector('h1'))")
    tab.press("Tab", 9)
    ring = "getComputedStyle(document.querySelector('label[for=goal-0]')).outlineStyle"
    assert tab.value(ring) == "solid"
    seen, count = [], tab.value("document.querySelectorAll('input').length")
    for _ in range(count):
        tab.press("ArrowDown", 40)
        seen += shown(tab, "h2")
        assert seen[-1] == tab.value("document.activeElement.ariaLabel") + "."
    assert len(set(seen)) == count


def test_after_back_the_marked_goal_is_the_one_that_shows(tab):
    pick(tab, 5)
    before = shown(tab, "h2")
    tab.call("Page.navigate", url="about:blank")
    wait_until(lambda: tab.value("location.href") == "about:blank", "another page")
    tab.value("history.back()")
    wait_until(lambda: tab.value("document.querySelector(':checked')?.id") == "goal-5", "the page")
    assert shown(tab, "h2") == before


@pytest.mark.parametrize(("width", "media"), [(390, "screen"), (688, "print")])
def test_nothing_is_cut_off_or_too_small(tab, width, media):
    tab.resize(width, media)
    visible = "[...document.body.querySelectorAll('*')].filter(e => e.checkVisibility())"
    assert max(tab.value(f"{visible}.map(e => e.getBoundingClientRect().right)")) <= width
    spilling = "e => e.clientWidth && e.scrollWidth > e.clientWidth + 2"
    assert tab.value(f"{visible}.filter({spilling}).map(e => e.outerHTML)") == []
    sizes = tab.value(f"{visible}.map(e => parseFloat(getComputedStyle(e).fontSize))")
    assert min(sizes) * 0.75 >= 7.99  # points


def test_only_the_goal_that_shows_is_printed(tab):
    pdf = base64.b64decode(tab.call("Page.printToPDF")["data"])
    assert len(re.findall(rb"/Type /Page\b", pdf)) in (1, 2)


def test_a_bar_is_as_long_as_its_time_and_a_zones_name_stays_text(tab):
    assert shown(tab, "h3") == ["Timeouts", "Placements"]
    assert any(f"{HOSTILE} 1" in each for each in shown(tab, ".bars th"))
    assert tab.value("document.querySelectorAll('b, script, [onerror]').length") == 0
    cell = f"{SHOWN}[0].querySelector('.marked td')"
    bar = tab.value(f"{cell}.querySelector('.bar').offsetWidth")
    goal = tab.value(f"{cell}.querySelector('.goal').offsetLeft")
    ms = float(tab.value(f"{cell}.innerText").split()[0])
    assert bar / goal == pytest.approx(ms / 1200, rel=0.03)


def test_a_bar_that_is_cut_short_fades(tab):
    cells = "document.querySelectorAll('.bars tbody td:nth-of-type(1):has(.goal):has(.bar)')"
    fades = "getComputedStyle(cell.querySelector('.bar')).maskImage != 'none'"
    widths = "cell.querySelector('.bar').style.width"
    bars = tab.value(f"[...{cells}].map(cell => [{fades}, {widths}])")
    assert {width for faded, width in bars if faded} == {"100%"}
    assert not all(faded for faded, _ in bars)


def test_a_chart_of_one_option_is_left_out(tmp_path):
    flags = "--replicas", 3, "--election-timeout", "1s", "--out", tmp_path / "out"
    printed("plan", etcd_file(tmp_path), "--deadline", "5s", *flags)
    source = (tmp_path / "out" / "plan.html").read_text()
    assert "Choice: 3 replicas" in source and "<figure" not in source and "<aside" not in source


def test_a_goal_that_takes_too_long_is_not_offered(tmp_path, monkeypatch):
    monkeypatch.setattr(nearby, "SECONDS_IN_ALL", 60)
    monkeypatch.setattr(nearby, "SECONDS_EACH", 0)
    flags = "--replicas", 3, "--election-timeout", "1s", "--deadline", "5s"
    plain = answer("plan", etcd_file(tmp_path), *flags)
    assert answer("plan", etcd_file(tmp_path), *flags, "--out", tmp_path / "out") == plain
    assert (tmp_path / "out" / "plan.html").read_text().count("<input") == 1
