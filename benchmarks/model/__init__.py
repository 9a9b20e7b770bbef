"""The solvers' speed, and predictions held against real clusters and published data."""
