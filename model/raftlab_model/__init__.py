"""Stochastic activity networks (SANs), their solvers, and the RAFT models.

The engine is `san/` (describing a model), `chain/` (its Markov chain) and `solvers/`. It knows
nothing about RAFT, and its times are in whatever unit the model uses. The RAFT models are `paper/`
and `calibrated/`, whose times are in milliseconds. `sweeps.py` runs many solves in parallel.

Wherever a function takes `progress`, it calls it with a step's name and the fraction done.
"""

from typing import TYPE_CHECKING

from raftlab_model.chain.ctmc import build_chain
from raftlab_model.paper.measures import (
    availability,
    availability_san,
    response_san,
    response_time,
    short_path,
)
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.definition import SAN, Case, compose
from raftlab_model.san.delays import (
    Deterministic,
    Empirical,
    Erlang,
    Exponential,
    PhaseType,
    Sampled,
    Uniform,
)
from raftlab_model.san.marking import ModelError
from raftlab_model.solvers.estimates import Estimate, SimulatedSolution
from raftlab_model.solvers.rewards import Solution, first_passage, steady_state, transient
from raftlab_model.solvers.simulation import Simulator, simulate
from raftlab_records.lazy import lazily

if TYPE_CHECKING:
    from raftlab_model.chain.export import export_chain
    from raftlab_model.san.drawing import export_drawing
    from raftlab_model.sweeps import sweep

__all__ = [
    "SAN",
    "Case",
    "Deterministic",
    "Empirical",
    "Erlang",
    "Estimate",
    "Exponential",
    "ModelError",
    "PaperParameters",
    "PhaseType",
    "Sampled",
    "SimulatedSolution",
    "Simulator",
    "Solution",
    "Uniform",
    "availability",
    "availability_san",
    "build_chain",
    "compose",
    "export_chain",
    "export_drawing",
    "first_passage",
    "response_san",
    "response_time",
    "short_path",
    "simulate",
    "steady_state",
    "sweep",
    "transient",
]

__getattr__ = lazily(
    __name__,
    {
        "raftlab_model.chain.export": ["export_chain"],
        "raftlab_model.san.drawing": ["export_drawing"],
        "raftlab_model.sweeps": ["sweep"],
    },
)
