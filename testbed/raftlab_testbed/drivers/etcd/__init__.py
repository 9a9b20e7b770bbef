"""etcd, through its JSON gateway.

`driver` starts it. `connection` writes, reads and deletes raftlab's keys, over a `gateway` that
handles TLS and etcd's user authentication. `quota` stops a run before it can fill the database.
"""
