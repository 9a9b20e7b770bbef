"""A container for each replica, from a Compose project, behind Open vSwitch.

`context` finds Docker and `engine` connects to it. `image` builds the image, and `project` writes
the Compose file. `backend` brings the project up, and `container` makes each container a host.
"""
