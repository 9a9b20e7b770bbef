"""Both consoles against a real Karaf."""

import os
from types import SimpleNamespace

import paramiko
import pytest

from raftlab_watchdog.observation import ProbeError, Reach, Remedy, State
from raftlab_watchdog.probes import karaf as karaf_console
from tests.support import wait_until
from tests.watchdog.real_karaf import FRAGMENT, IDLE, MOODY, ORPHAN, PASSWORD_VARIABLE, UNRESOLVED

pytestmark = pytest.mark.slow
both = pytest.mark.parametrize("table", ["karaf", "jolokia"])

SYSTEM_BUNDLE = "org.apache.felix.configurator"  # start level 11


def refusal(probe, reach=Reach.REFUSED):
    with pytest.raises(ProbeError) as caught:
        probe.observe()
    assert caught.value.reach is reach
    return str(caught.value)


@both
def test_names_patterns_versions_and_fragments(karaf, table):
    wanted = ["test.*", f"{IDLE}/1.0.0", f"{IDLE}/2.0.0", "test", "testxidle", SYSTEM_BUNDLE]
    with karaf.probe(table, wanted) as probe:
        assert probe.observe().states == {
            IDLE: State.ACTIVE,
            MOODY: State.ACTIVE,
            FRAGMENT: State.FRAGMENT,
            ORPHAN: State.FRAGMENT,
            UNRESOLVED: State.INSTALLED,
            f"{IDLE}/1.0.0": State.ACTIVE,
            f"{IDLE}/2.0.0": State.UNINSTALLED,
            "test": State.UNINSTALLED,
            "testxidle": State.UNINSTALLED,
            SYSTEM_BUNDLE: State.ACTIVE,
        }
        with pytest.raises(ProbeError, match="Unable to resolve"):
            probe.repair(UNRESOLVED, Remedy.START)


@both
def test_states_that_overlay_active_are_seen_and_only_a_restart_ends_them(karaf, table):
    with karaf.probe(table, [IDLE, MOODY]) as probe:
        for state in (State.GRACE_PERIOD, State.WAITING, State.FAILURE):
            karaf.set_mood(state.value)
            assert probe.observe().states == {IDLE: State.ACTIVE, MOODY: state}
        probe.repair(MOODY, Remedy.START)
        assert probe.observe().states[MOODY] is State.FAILURE
        probe.repair(MOODY, Remedy.RESTART)
        assert probe.observe().states[MOODY] is State.ACTIVE


@both
def test_every_bundle_can_be_watched(karaf, table):
    with karaf.probe(table, ["*"]) as probe:
        first = probe.observe().states
        assert len(first) > 50 and first["org.apache.karaf.shell.core"] is State.ACTIVE
        assert probe.observe().states == first


@both
def test_a_wrong_password_is_a_refusal(karaf, table, monkeypatch):
    monkeypatch.setenv("WRONG", "not-the-password")
    with karaf.probe(table, password_env="WRONG") as probe:
        assert "not-the-password" not in refusal(probe)


def test_a_system_bundle_is_started_over_ssh_and_jolokia_says_that_it_cannot(karaf):
    with (
        karaf.probe("karaf", [SYSTEM_BUNDLE]) as ssh,
        karaf.probe("jolokia", [SYSTEM_BUNDLE]) as jmx,
    ):
        ssh.observe()
        ssh.run("stop", SYSTEM_BUNDLE)
        assert jmx.observe().states[SYSTEM_BUNDLE] is State.RESOLVED
        with pytest.raises(ProbeError, match="systembundles"):
            jmx.repair(SYSTEM_BUNDLE, Remedy.START)
        ssh.repair(SYSTEM_BUNDLE, Remedy.START)
        assert jmx.observe().states[SYSTEM_BUNDLE] is State.ACTIVE


def test_jolokia_with_a_wrong_instance_or_path_says_so(karaf):
    with karaf.probe("jolokia", instance="other") as probe:
        assert "InstanceNotFoundException" in refusal(probe, Reach.FAILING)
    with karaf.probe("jolokia", url=f"http://127.0.0.1:{karaf.instance.jolokia_port}/x") as probe:
        assert "HTTP 404" in refusal(probe, Reach.FAILING)
    with karaf.probe("jolokia", url=f"http://127.0.0.1:{karaf.instance.ssh_port}/") as probe:
        assert "does not speak HTTP" in refusal(probe)


def test_host_keys_are_verified_and_read_again_for_each_login(karaf, tmp_path):
    known_hosts = tmp_path / "known_hosts"
    right = (karaf.home / "known_hosts").read_text()
    host, other = right.split()[0], paramiko.RSAKey.generate(2048).get_base64()
    with karaf.probe("karaf", known_hosts=str(known_hosts)) as probe:
        assert "ssh-keyscan" in refusal(probe)
        known_hosts.write_text(f"{host} ssh-rsa {other}\n")
        assert "is now SHA256:" in refusal(probe)
        known_hosts.write_text(f"{right}@revoked {right}")
        assert "is unknown" in refusal(probe)
        known_hosts.write_text(f"@cert-authority *.example ssh-rsa {other}\nbroken a b\n{right}")
        assert probe.observe().states == {IDLE: State.ACTIVE}
    known_hosts.write_text(
        "|1|short|x a b\n" + right.replace(host, paramiko.HostKeys.hash_host(host))
    )
    with karaf.probe("karaf", known_hosts=str(known_hosts)) as probe:
        assert probe.observe().states == {IDLE: State.ACTIVE}


def test_login_with_a_key_that_has_a_passphrase(karaf, tmp_path):
    key = paramiko.RSAKey.generate(2048)
    key.write_private_key_file(str(tmp_path / "key"), password=os.environ[PASSWORD_VARIABLE])
    (karaf.home / "etc" / "keys.properties").write_text(
        f"keyed={key.get_base64()},manager,viewer,systembundles,ssh\n"
    )
    karaf.run("stop", IDLE)
    with karaf.probe("karaf", user="keyed", key_file=str(tmp_path / "key")) as probe:
        assert probe.observe().states == {IDLE: State.RESOLVED}
        probe.repair(IDLE, Remedy.START)
        assert probe.observe().states == {IDLE: State.ACTIVE}


@pytest.fixture
def old_karaf(karaf):
    """One that offers ssh-rsa alone, as the Karaf 4.2 of ONOS does."""
    file = karaf.home / "etc" / "org.apache.karaf.shell.cfg"
    before = file.read_text()
    karaf.kill()
    file.write_text(f"{before}\nsigAlgorithms = ssh-rsa\n")
    try:
        karaf.make_healthy()
        yield karaf
    finally:
        karaf.kill()
        file.write_text(before)


def test_a_karaf_that_offers_only_ssh_rsa_is_watched_by_password_and_by_key(old_karaf, tmp_path):
    port = old_karaf.instance.ssh_port
    with (
        paramiko.Transport(("127.0.0.1", port), disabled_algorithms={"keys": ["ssh-rsa"]}) as new,
        pytest.raises(paramiko.SSHException, match="no acceptable host key"),
    ):
        new.start_client()
    key = paramiko.RSAKey.generate(2048)
    key.write_private_key_file(str(tmp_path / "key"))
    (old_karaf.home / "etc" / "keys.properties").write_text(
        f"keyed={key.get_base64()},manager,viewer,systembundles,ssh\n"
    )
    by_key = {"user": "keyed", "key_file": str(tmp_path / "key"), "password_env": None}
    for login in ({}, by_key):
        old_karaf.run("stop", IDLE)
        with old_karaf.probe("karaf", **login) as probe:
            assert probe.observe().states == {IDLE: State.RESOLVED}
            probe.repair(IDLE, Remedy.START)
            assert probe.observe().states == {IDLE: State.ACTIVE}
    (tmp_path / "known").write_text(f"[127.0.0.1]:{port} ssh-rsa {key.get_base64()}\n")
    with old_karaf.probe("karaf", known_hosts=str(tmp_path / "known")) as probe:
        assert "is now SHA256:" in refusal(probe)


def test_only_a_poll_after_a_pause_waits_for_its_answer_to_gather(karaf, monkeypatch):
    waits, clock = [], SimpleNamespace(monotonic=lambda: 100.0)
    monkeypatch.setattr(karaf_console, "time", clock)
    monkeypatch.setattr(karaf_console, "acknowledge_after", lambda _, wait: waits.append(wait))
    with karaf.probe("karaf") as probe:
        probe.observe()
        clock.monotonic = lambda: 101.0
        probe.repair(IDLE, Remedy.START)
        probe.observe()  # the end of the repair's measured time
        assert not any(waits)
        clock.monotonic = lambda: 102.0
        assert probe.observe().states == {IDLE: State.ACTIVE}
        assert waits[-1] > 0


def test_one_session_is_held_no_name_is_typed_and_history_stays_clean(karaf, monkeypatch):
    typed, type_line = [], karaf_console._type

    def spy(shell, command, *more):
        typed.append((shell, command))
        return type_line(shell, command, *more)

    monkeypatch.setattr(karaf_console, "_type", spy)
    with karaf.probe("karaf") as probe:
        probe.observe()
        probe.run("stop", IDLE)
        probe.observe()
        probe.repair(IDLE, Remedy.START)
        assert probe.observe().states == {IDLE: State.ACTIVE}
        assert len({id(shell) for shell, _ in typed}) == 1
        assert not any("test" in command for _, command in typed)

        shell = typed[0][0]
        shell.sendall(b"logout\n")  # as when Karaf ends an idle session
        while shell.recv(4096):
            pass
        assert probe.observe().states == {IDLE: State.ACTIVE}
    history = karaf.home / "data" / "history"
    wait_until(lambda: history.exists() and "logout" in history.read_text(), "the history")
    assert "bundle:" not in history.read_text()
