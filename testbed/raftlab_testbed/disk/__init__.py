"""A slow or stalled disk, with no privilege and no change to the replica.

`seccomp` has the kernel stop each sync of a replica and tell us, and `holder` decides when it may
go on.
"""
