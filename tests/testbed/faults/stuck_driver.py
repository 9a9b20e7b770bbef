"""pysyncobj, but a replica whose bundle was stopped applies nothing until its log is discarded.

pysyncobj itself does that to a deposed leader, depending on a race. Run as a module, this is the
agent in which it always happens.
"""

import sys
from dataclasses import replace
from pathlib import Path

from raftlab_testbed.drivers.pysyncobj import PySyncObjDriver

MARK = "journal-is-stuck"  # discard_state() deletes it with the journal


class StuckDriver(PySyncObjDriver):
    def launch(self, site):
        launch = super().launch(site)
        command = [__name__ if word == "raftlab_testbed.agent" else word for word in launch.command]
        return replace(launch, command=command)

    def stop_bundle(self, site):
        Path(site.folder, MARK).touch()
        return super().stop_bundle(site)


if __name__ == "__main__":
    from raftlab_testbed.agent import __main__ as agent
    from raftlab_testbed.agent import pysyncobj_store

    healthy_store = pysyncobj_store._Store

    class StuckStore(healthy_store):
        def _SyncObj__applyLogEntries(self):
            return False

        def _SyncObj__generateRaftTimeout(self):
            return 3600  # with a log that is behind, it could win no election either

    pysyncobj_store._Store = lambda site: (
        StuckStore if Path(site.folder, MARK).exists() else healthy_store
    )(site)
    agent.main(*sys.argv[1:])
