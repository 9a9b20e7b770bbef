"""Where replicas run: this machine, Docker, QEMU, SSH hosts, or an etcd that already exists.

A backend (`base`) starts our daemon on each host, and gives the runner a `Host` to command it and
a `Network` to delay and cut its links. Whatever it creates is first noted in a claim
(`leftovers`), so that `raftlab clean` can remove it if the runner is killed.
"""
