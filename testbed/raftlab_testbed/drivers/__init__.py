"""What the testbed needs to know about each RAFT implementation.

`base` defines the interface, which is public, and `registry` finds a driver by name. Drivers are
loaded by the runner and on every host, so they import nothing heavy.
"""
