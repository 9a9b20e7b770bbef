"""Refusing a model that would not fit in memory, before it is built."""

from contextlib import suppress

from raftlab_model.san.marking import ModelError

GB = 1e9


class TooLargeError(ModelError):
    """The model, or its solution, needs more memory than is allowed."""


def memory_allowed(memory_limit: float | None) -> float:
    """In bytes: the given limit, or four fifths of what is free."""
    if memory_limit is not None:
        return memory_limit
    return 0.8 * _available_bytes()


def _available_bytes() -> int:
    # On Linux this is psutil's own figure, without an import as long as a small solve.
    with suppress(OSError), open("/proc/meminfo", "rb") as lines:
        for line in lines:
            if line.startswith(b"MemAvailable:"):
                return 1024 * int(line.split()[1])
    import psutil

    return int(psutil.virtual_memory().available)


def held_bytes(states: float, markings: float, edges: float) -> float:
    """Estimate the memory that a transient solve needs from start to end."""
    return 24 * states + 150 * markings + 40 * edges


def chain_bytes(states: float, markings: float = 0, edges: float = 0) -> float:
    """Estimate the peak memory of building a chain and then solving it.

    The solve is taken to hold a Galerkin inflow series for a tenth of the states at once.
    """
    return max(300 * markings + 130 * edges, held_bytes(states, markings, edges) + 13 * states)


def refuse_over(allowed: float, needed: float, states: float) -> None:
    """Raise TooLargeError if `needed` bytes are more than `allowed`."""
    if needed > allowed:
        raise TooLargeError(
            f"The model has at least {states:,.0f} states and needs {needed / GB:,.3g} GB or "
            f"more; the limit is {allowed / GB:,.3g} GB.\n"
            "Use fewer phases or tokens, simulate it, or raise the memory limit."
        )
