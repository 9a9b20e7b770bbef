"""Lays out one Karaf that is offline, listens on loopback alone, and holds no secret in a file."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from raftlab_testbed.karaf import artifacts
from raftlab_testbed.karaf.properties import forbid_write_back, set_properties

USER = "raftlab"
# Several JVMs share the cores with the cluster that is being timed: no optimising compiler.
_JAVA_OPTIONS = "-Xmx256m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData"
_ANY_JMX_PORTS = {
    "rmiRegistryPort": 0,
    "rmiServerPort": 0,
    "serviceUrl": "service:jmx:rmi://127.0.0.1:0",
}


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
        distribution = artifacts.distribution()
        for own in ("bin", "etc"):
            shutil.copytree(distribution / own, self.home / own, copy_function=shutil.copyfile)
        (self.home / "bin" / "karaf").chmod(0o755)
        for shared in ("lib", "system"):
            (self.home / shared).symlink_to(distribution / shared)
        (self.home / "jolokia.jar").symlink_to(artifacts.fetch(artifacts.JOLOKIA))
        (self.home / "data").mkdir()
        (self.home / "deploy").mkdir()
        for bundle in bundles:
            shutil.copy(bundle, self.home / "deploy")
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
        roles = "admin,manager,viewer,systembundles,ssh"
        self._set("users.properties", {USER: f"{password},{roles}"})
        self._set("org.apache.karaf.shell.cfg", {"sshHost": "127.0.0.1", "sshPort": self.ssh_port})
        self._set("org.apache.karaf.management.cfg", _ANY_JMX_PORTS)
        self._set("org.ops4j.pax.url.mvn.cfg", {"org.ops4j.pax.url.mvn.offline": "true"})
        self._set("custom.properties", {"karaf.shutdown.port": -1})
        forbid_write_back(self.home / "etc")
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
