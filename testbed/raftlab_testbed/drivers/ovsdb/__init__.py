"""Clustered ovsdb-server, the RAFT under OVN.

`driver` says how to run it, `databases` what it stores, and `connection` how the client uses that,
over `json_rpc`. On each replica's host, `agent/ovsdb_process.py` starts the server.
"""
