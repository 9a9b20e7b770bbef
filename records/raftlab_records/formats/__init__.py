"""The versioned files that raftlab writes, and that every later release must still open.

`run` opens a run directory, which holds a `manifest` and CSV `tables` of the types in `rows`.
`parameters` is the file of model parameters, and `observed` its tables of evidence from a cluster
in service. `trace` is the watchdog's record of events. `version` refuses a newer format.
"""
