"""Lays out one controller: offline, bound to its own address, and with no default login."""

import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

from raftlab_records.systems.opendaylight import DETECTOR_KEYS, datastore_properties
from raftlab_testbed.drivers.base import TOKEN_VARIABLE, Site, token
from raftlab_testbed.drivers.opendaylight.build import FEATURES
from raftlab_testbed.drivers.opendaylight.distribution import Distribution
from raftlab_testbed.drivers.opendaylight.options import Options
from raftlab_testbed.karaf.instance import ROLES, USER, confine, copy_distribution
from raftlab_testbed.karaf.properties import read_property, set_properties

_SHARDS = ("default", "topology", "inventory")  # as shipped
_PASSWORD = f"${{env:{TOKEN_VARIABLE}}}"
_REALM_USERS = "etc/restconf-users.properties"
_AAA = "urn:opendaylight:aaa:app:config"


def lay_out(
    home: Path, distribution: Distribution, bundles: list[Path], site: Site, options: Options
) -> None:
    """The folder appears whole or not at all, since a hardware fault may come at any time."""
    draft = home.with_name(f"{home.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    copy_distribution(distribution.home, draft, bundles)
    for folder in (*draft.glob("bin/**/"), *draft.glob("etc/**/")):
        folder.chmod(0o700)  # the distribution may be read-only
    (draft / "bin" / "setenv").write_text("")  # the JVM and its options come from our environment
    (draft / "configuration" / "initial").mkdir(parents=True)
    _configure_karaf(draft / "etc", distribution)
    _bind_ports(draft / "etc", site)
    _replace_logins(draft)
    _configure_cluster(draft, distribution, site, options)
    draft.rename(home)


def _configure_karaf(etc: Path, distribution: Distribution) -> None:
    features = etc / "org.apache.karaf.features.cfg"
    additions = {"featuresRepositories": distribution.repositories, "featuresBoot": [*FEATURES]}
    set_properties(
        features,
        {key: ", ".join([read_property(features, key), *more]) for key, more in additions.items()},
    )
    set_properties(etc / "custom.properties", {"karaf.delay.console": "false"})  # no progress bar
    set_properties(etc / "system.properties", {"karaf.name": "root"})
    # The log goes to standard output, which the run keeps.
    appenders = "log4j2.rootLogger.appenderRef"
    logging = {f"{appenders}.Console.filter.threshold.level": "INFO"}
    logging[f"{appenders}.RollingFile.level"] = "OFF"
    set_properties(etc / "org.ops4j.pax.logging.cfg", logging)


def _bind_ports(etc: Path, site: Site) -> None:
    bind, ports = site.bind, site.ports
    confine(etc, bind, ports["ssh"])
    web = {"org.ops4j.pax.web.listening.addresses": bind}
    web["org.osgi.service.http.port"] = str(ports["client"])
    set_properties(etc / "org.ops4j.pax.web.cfg", web)
    jetty = (etc / "jetty.xml").read_text()
    for name, value in (("host", bind), ("port", ports["client"])):
        jetty = re.sub(rf'<Property name="jetty\.{name}"[^>]*/>', str(value), jetty)
    (etc / "jetty.xml").write_text(jetty)
    netty = {"bind-address": bind, "bind-port": ports["restconf"]}
    set_properties(etc / "org.opendaylight.restconf.nb.rfc8040.cfg", netty)


def _replace_logins(home: Path) -> None:
    """One user, whose password is the run's token, for SSH, JMX, Jolokia and RESTCONF."""
    etc = home / "etc"
    (etc / "users.properties").write_text(f"{USER} = {_PASSWORD},{ROLES}\n")
    (etc / "keys.properties").write_text("")
    # As shipped, Jolokia's login needs the datastore, and so hangs while that is stopped.
    jolokia = {"authMode": "basic", "user": USER, "password": _PASSWORD}
    set_properties(
        etc / "org.jolokia.osgi.cfg", {f"org.jolokia.{k}": v for k, v in jolokia.items()}
    )
    (home / _REALM_USERS).touch(mode=0o600)
    (home / _REALM_USERS).write_text(f"user.{USER} = {token()},admin\n")
    shiro = etc / "opendaylight" / "datastore" / "initial" / "config" / "aaa-app-config.xml"
    shiro.parent.mkdir(parents=True, exist_ok=True)
    shiro.write_bytes(_shiro_configuration())


def _shiro_configuration() -> bytes:
    """A realm of one user, in place of the store that OpenDaylight fills with admin/admin."""
    sections = {
        "main": {
            "raftlab": "org.apache.shiro.realm.text.PropertiesRealm",
            "raftlab.resourcePath": f"file:{_REALM_USERS}",
            "securityManager.realms": "$raftlab",
        },
        "urls": {"/**": "noSessionCreation, authcBasic"},
    }
    root = ElementTree.Element("shiro-configuration", xmlns=_AAA)
    for section, pairs in sections.items():
        for key, value in pairs.items():
            entry = ElementTree.SubElement(root, section)
            ElementTree.SubElement(entry, "pair-key").text = key
            ElementTree.SubElement(entry, "pair-value").text = value
    text: bytes = ElementTree.tostring(root)
    return text


def _configure_cluster(
    home: Path, distribution: Distribution, site: Site, options: Options
) -> None:
    initial, toolkit = home / "configuration" / "initial", distribution.toolkit
    settings = _toolkit_settings(toolkit, site, options)
    lines = (f"odl-cluster-data.{toolkit}.{key} = {value}\n" for key, value in settings.items())
    (initial / f"{toolkit}.conf").write_text("".join(lines))
    members = ", ".join(map(_member, site.peers))
    shards = (f"{{name = {n}, shards = [{{name = {n}, replicas = [{members}]}}]}}" for n in _SHARDS)
    (initial / "module-shards.conf").write_text(f"module-shards = [{', '.join(shards)}]\n")
    datastore = home / "etc" / "org.opendaylight.controller.cluster.datastore.cfg"
    if not datastore.exists():  # Karaf would install the shipped one only if we wrote none
        shipped = f"system/*/*/*/sal-clustering-config/{distribution.version}/*-datastore.cfg"
        shutil.copyfile(next(distribution.home.glob(shipped)), datastore)
    set_properties(datastore, datastore_properties(site.timers))


def _member(replica: str) -> str:
    return f"member-{replica.removeprefix('r')}"


def _toolkit_settings(toolkit: str, site: Site, options: Options) -> dict[str, object]:
    """Of Akka or Pekko. A member advertises the address of the relay in front of it."""
    advertised_host, _, advertised_port = site.peers[site.name].rpartition(":")
    seeds = (f'"{toolkit}://opendaylight-cluster-data@{peer}"' for peer in site.peers.values())
    resolver = options.resolver
    settings: dict[str, object] = {
        "remote.artery.canonical.hostname": f'"{advertised_host}"',
        "remote.artery.canonical.port": advertised_port,
        "remote.artery.bind.hostname": f'"{site.bind}"',
        "remote.artery.bind.port": site.ports["peer"],
        "remote.artery.advanced.tcp.outbound-client-hostname": f'"{site.bind}"',
        "cluster.seed-nodes": f"[{', '.join(seeds)}]",
        "cluster.roles": f"[{_member(site.name)}]",
        # Calcium's datastore does not start without these two, which its own file sets.
        "persistence.snapshot-store.local.use-lz4-compression": "false",
        "persistence.snapshot-store.local.lz4-blocksize": "256KB",
    }
    for key, value in options.failure_detector:
        if value is not None:
            text = value if key == "threshold" else f"{value:.3f}ms"
            settings[f"cluster.{DETECTOR_KEYS[key]}"] = text
    if resolver.stable_after is not None:
        settings["cluster.split-brain-resolver.stable-after"] = f"{resolver.stable_after:.3f}ms"
    if resolver.strategy == "off":
        settings["cluster.downing-provider-class"] = '""'
    else:
        settings["cluster.split-brain-resolver.active-strategy"] = resolver.strategy
    return settings
