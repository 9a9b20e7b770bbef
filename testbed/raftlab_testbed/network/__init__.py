"""Delay, jitter, loss and partitions between hosts. These modules run beside the replicas.

`relay` delays TCP streams for the local and SSH backends. For containers and guests, `switch` runs
an Open vSwitch `bridge` that sends each frame through the `delay_line`. On SSH hosts, `firewall`
keeps other machines out.
"""
