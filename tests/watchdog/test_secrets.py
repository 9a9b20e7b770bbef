"""What the commands that a watchdog starts find in their environment."""

import pytest

from tests.support import wait_until
from tests.watchdog.harness import lasting_port

pytestmark = pytest.mark.slow

ENVIRONMENT = {"CONSOLE_SECRET": "hush-1", "SERVING_SECRET": "hush-2", "JAVA_HOME": "/opt/java"}


def dump(file):
    return f"env > {file}.part; mv {file}.part {file}"


def dumped(file):
    wait_until(file.exists, "the command's environment")
    return {line for line in file.read_text().splitlines() if line.split("=")[0] in ENVIRONMENT}


def logins(console):
    port, login = lasting_port(), {"user": "u", "password_env": "CONSOLE_SECRET", "bundles": ["b"]}
    url = {"url": f"http://127.0.0.1:{port}/"}
    tables = {
        "http": url | {"token_env": "CONSOLE_SECRET"},
        "jolokia": url | login,
        "karaf": {"port": port, "known_hosts": "known_hosts"} | login,
    }
    return {console: tables[console], "serving": url | {"token_env": "SERVING_SECRET"}}


def controller(file, **more):
    return {"command": ["sh", "-c", f"{dump(file)}; exec sleep 280"], "detach": False, **more}


@pytest.mark.parametrize("console", ["http", "jolokia", "karaf"])
def test_the_controller_gets_the_environment_without_the_secrets(start_watchdog, tmp_path, console):
    start_watchdog({"process": controller("seen")} | logins(console), environment=ENVIRONMENT)
    assert dumped(tmp_path / "seen") == {"JAVA_HOME=/opt/java"}


def test_a_controller_that_needs_a_secret_gets_that_one(start_watchdog, tmp_path):
    process = controller("seen", pass_env=["CONSOLE_SECRET"])
    start_watchdog({"process": process} | logins("http"), environment=ENVIRONMENT)
    assert dumped(tmp_path / "seen") == {"JAVA_HOME=/opt/java", "CONSOLE_SECRET=hush-1"}


def test_the_proxy_command_of_a_docker_engine_gets_no_secret(start_watchdog, tmp_path):
    (tmp_path / ".ssh").mkdir()
    (tmp_path / ".ssh" / "config").write_text(f"ProxyCommand sh -c '{dump(tmp_path / 'seen')}'\n")
    container = {"name": "c", "engine": f"ssh://u@127.0.0.1:{lasting_port()}"}
    environment = ENVIRONMENT | {"HOME": str(tmp_path)}
    start_watchdog({"container": container} | logins("karaf"), environment=environment)
    assert dumped(tmp_path / "seen") == {"JAVA_HOME=/opt/java"}
