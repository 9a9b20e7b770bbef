"""A QEMU guest for each replica, behind Open vSwitch, so that a hardware fault is a power cut.

`image` builds the guests' disk, and `hypervisor` runs them and the switch in namespaces that only
this run can enter. `guest` makes each an SSH host, and `backend` brings it all up.
"""
