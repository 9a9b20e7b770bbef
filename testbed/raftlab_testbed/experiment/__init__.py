"""The experiment file, and all that follows from it without a cluster.

`settings` and `backend_settings` define its keys. A `point` is one combination of the values that
it lists, `configuration` is what the hosts are told about a point, and `duration` estimates how
long it will take. `requirements` holds a finished run against the file's limits.
"""
