"""An etcd cluster that already runs. raftlab writes under a prefix of its own, and removes it.

`backend` checks the cluster before a case, `members` runs the user's fault commands, `cleanup`
deletes the keys, and `diagnosis` says which setting is wrong when a member refuses a request.
"""
