"""Lays out one Karaf that is offline, listens on loopback alone, and holds no secret in a file."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from raftlab_testbed.karaf import artifacts
from raftlab_testbed.karaf.properties import set_properties

USER = "raftlab"
ROLES = "admin,manager,viewer,systembundles,ssh"
# Several JVMs share the cores with the cluster that is being timed: no optimising compiler.
_JAVA_OPTIONS = "-Xmx256m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData"
_COPIED, _LINKED = ("bin", "etc"), ("lib", "system")


def distribution_files(home: Path) -> dict[str, Path]:
    """All that an instance needs, by its path under `home`. A used folder's data stays out."""
    found = (file for part in (*_COPIED, *_LINKED) for file in home.glob(f"{part}/**/*"))
    return {file.relative_to(home).as_posix(): file for file in found if file.is_file()}


def copy_distribution(distribution: Path, home: Path, bundles: Sequence[Path]) -> None:
    """Copies what Karaf writes to, links to the rest, and deploys the bundles."""
    for own in _COPIED:
        shutil.copytree(distribution / own, home / own, copy_function=shutil.copyfile)
    (home / "bin" / "karaf").chmod(0o755)
    for shared in _LINKED:
        (home / shared).symlink_to(distribution / shared)
    (home / "data").mkdir()
    (home / "deploy").mkdir()
    for bundle in bundles:
        shutil.copyfile(bundle, home / "deploy" / bundle.name)


def confine(etc: Path, bind: str, ssh_port: int) -> None:
    """Takes Karaf offline, and has its own servers listen only on `bind`."""
    set_properties(etc / "org.ops4j.pax.url.mvn.cfg", {"org.ops4j.pax.url.mvn.offline": "true"})
    set_properties(etc / "org.apache.karaf.shell.cfg", {"sshHost": bind, "sshPort": ssh_port})
    rmi = {"rmiRegistryHost": bind, "rmiRegistryPort": 0, "rmiServerHost": bind, "rmiServerPort": 0}
    rmi["serviceUrl"] = f"service:jmx:rmi://{bind}:0"
    set_properties(etc / "org.apache.karaf.management.cfg", rmi)
    set_properties(etc / "custom.properties", {"karaf.shutdown.port": -1})
    # Karaf writes its .cfg files back as it boots, and can read one while that is empty. Its JMX
    # server would then listen on every address.
    set_properties(etc / "custom.properties", {"felix.fileinstall.enableConfigSave": "false"})
    set_properties(etc / "org.apache.karaf.features.cfg", {"configCfgStore": "false"})


@dataclass(frozen=True)
class Instance:
    home: Path
    ssh_port: int
    jolokia_port: int
    password_variable: str  # Karaf reads the password from its environment

    @property
    def command(self) -> list[str]:
        """With `daemon` the script becomes the JVM, so the pid that was started is Karaf's."""
        return [str(self.home / "bin" / "karaf"), "daemon"]

    def lay_out(self, bundles: Sequence[Path]) -> None:
        copy_distribution(artifacts.distribution(), self.home, bundles)
        confine(self.home / "etc", "127.0.0.1", self.ssh_port)
        (self.home / "jolokia.jar").symlink_to(artifacts.fetch(artifacts.JOLOKIA))
        self._configure()
        self._make_host_key()

    def console_settings(self, table: str, bundles: Sequence[str]) -> dict[str, object]:
        """The [karaf] or [jolokia] table of a watchdog for this Karaf."""
        login = {"user": USER, "password_env": self.password_variable, "bundles": list(bundles)}
        if table == "jolokia":
            return login | {"url": f"http://127.0.0.1:{self.jolokia_port}/jolokia/"}
        return login | {"port": self.ssh_port, "known_hosts": str(self.home / "known_hosts")}

    def _configure(self) -> None:
        password = f"${{env:{self.password_variable}}}"
        self._set("users.properties", {USER: f"{password},{ROLES}"})
        agent = {"host": "127.0.0.1", "port": self.jolokia_port, "discoveryEnabled": "false"}
        self._set("jolokia.properties", agent | {"user": USER, "password": password})
        self._set("system.properties", {"karaf.history": "${karaf.data}/history"})
        # Relative paths, since Karaf's script splits these options at spaces.
        options = f"{_JAVA_OPTIONS} -javaagent:jolokia.jar=config=etc/jolokia.properties"
        # A restarted container hands out the same pids again, which fools the script's check.
        variables = f'EXTRA_JAVA_OPTS="{options}"\nCHECK_ROOT_INSTANCE_RUNNING=false\n'
        (self.home / "bin" / "setenv").write_text(variables)

    def _set(self, file: str, values: Mapping[str, object]) -> None:
        set_properties(self.home / "etc" / file, values)

    def _make_host_key(self) -> None:
        """Made here, so that the watchdog can verify it from its first connection on."""
        from cryptography.hazmat.primitives import serialization
        from cryptography.hazmat.primitives.asymmetric import rsa

        key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
        private = self.home / "etc" / "host.key"
        private.touch(mode=0o600)
        private.write_bytes(
            key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
        )
        public = key.public_key().public_bytes(
            serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
        )
        (self.home / "known_hosts").write_text(f"[127.0.0.1]:{self.ssh_port} {public.decode()}\n")
