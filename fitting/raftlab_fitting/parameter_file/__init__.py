"""A parameter file as `plan` and `compare` see it: its values, and how far to trust them.

`file` holds `ParameterFile`. `provenance` stores what the calibration's runs said about themselves
and what they vouch for, and `logged_downtime` an incident log's own time without a majority.
`tables` refuses what nothing would read, and `sources` fills gaps from the calibrations that ship.
"""
