"""A real `feature:install` that stops the watched bundle, to wire it to a new one."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from raftlab_records.machine import now_ms
from raftlab_testbed.karaf import artifacts
from tests.support import wait_until

pytestmark = pytest.mark.slow

WATCHED, PACKAGE = "test.watched", "org.raftlab.test.gated"


@pytest.fixture
def installing(karaf, tmp_path):
    """While its block runs, the installation is held where it starts the new bundle."""
    watched = artifacts.bundle(WATCHED, {"Import-Package": f"{PACKAGE};resolution:=optional"})
    headers = {
        "Bundle-Activator": f"{PACKAGE}.Gated",
        "Export-Package": PACKAGE,
        "Import-Package": "org.osgi.framework",
    }
    gated = artifacts.bundle("test.gated", headers, Path(__file__).with_name("Gated.java"))
    repository, gate = tmp_path / "features.xml", karaf.home / "gate"
    repository.write_text(
        '<features name="test" xmlns="http://karaf.apache.org/xmlns/features/v1.4.0">'
        f'<feature name="test-watched"><bundle>{watched.as_uri()}</bundle></feature>'
        f'<feature name="test-gated"><bundle start-level="70">{gated.as_uri()}</bundle></feature>'
        "</features>"
    )
    karaf.shell(f"feature:repo-add {repository.as_uri()}; feature:install test-watched")

    @contextmanager
    def held():
        gate.touch()
        with ThreadPoolExecutor(1) as pool:
            installation = pool.submit(karaf.shell, "feature:install test-gated")
            try:
                yield
                assert not installation.done()
            finally:
                gate.unlink()
                installation.result()

    yield held
    karaf.shell(f"feature:repo-remove --uninstall-all {repository.as_uri()}")


def test_the_default_debounce_lets_it_finish(karaf, installing, start_watchdog):
    watchdog = start_watchdog({"poll": "100ms", "karaf": karaf.console("karaf", [WATCHED])})
    watchdog.wait_for("started")
    with installing():
        stopped_ms = watchdog.wait_for("detected").monotonic_ms
        wait_until(lambda: now_ms() > stopped_ms + 3000, "an installation of three seconds")
    watchdog.wait_for("cleared")
    assert [row.event for row in watchdog.events()] == ["started", "detected", "cleared"]


def test_without_a_debounce_the_bundle_is_started_in_its_midst(karaf, installing, start_watchdog):
    console = karaf.console("karaf", [WATCHED])
    watchdog = start_watchdog({"poll": "100ms", "karaf": console, "policy": {"debounce": "0ms"}})
    with installing():
        assert watchdog.wait_for("repaired").subject == WATCHED
