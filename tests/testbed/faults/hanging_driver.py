"""pysyncobj, but each stop of a bundle is reported to hang."""

from raftlab_testbed.drivers.base import StopHangsError
from raftlab_testbed.drivers.pysyncobj import PySyncObjDriver


class HangingDriver(PySyncObjDriver):
    def stop_bundle(self, site):
        raise StopHangsError(super().stop_bundle(site))

    def start_bundle(self, site):
        raise AssertionError("a bundle that is still stopping cannot be started")
