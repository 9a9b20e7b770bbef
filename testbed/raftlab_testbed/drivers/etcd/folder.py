"""What the driver and the agent keep in a member's folder."""

DATA = "etcd"
JOINS = "joins"  # is there if the member was added to a running cluster
