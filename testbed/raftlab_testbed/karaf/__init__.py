"""Private Apache Karaf instances, and the bundle that holds a replica in one.

`artifacts` fetches and builds what they need, and `instance` lays one out in a folder.
`properties` edits their configuration.
"""
