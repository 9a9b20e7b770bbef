"""A slow or stalled disk, with no privilege and no change to the replica.

The kernel stops each sync of a replica and tells us (`common/seccomp.py`), and `holder` decides
when it may go on.
"""
