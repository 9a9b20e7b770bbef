"""The process of one replica: an HTTP API around a RAFT component that can stop and start.

The component plays the part of an OSGi bundle, so that a bundle fault means something for systems
that do not run in Karaf. It is either pysyncobj in this process, or a server as a child process.
"""
