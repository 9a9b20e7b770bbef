"""Checks of the project that are too slow for CI: mutation testing, and the lower bounds."""
