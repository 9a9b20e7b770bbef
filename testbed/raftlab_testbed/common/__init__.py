"""Small tools that both the runner and the hosts use.

They are the JSON `channel` between the two, moments on the monotonic `clock`, HTTP messages,
thread pools, port reservations, a safe way to find the `processes` that a run started, and an
`interceptor` of their system calls.
"""
