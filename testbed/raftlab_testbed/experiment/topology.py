"""Where a point's replicas and its client are, and the delay of every link between them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from raftlab_records.durations import parse_duration
from raftlab_records.errors import InputError
from raftlab_records.zones import DelayMatrix, ZoneDelays, zone_index
from raftlab_testbed.experiment.settings import Experiment, NetworkSettings

Matrix = list[list[float]]
# Takes a file and the unit of its bare numbers. The testbed cannot import the readers of users'
# files, so its caller hands it this one.
MatrixReader = Callable[[Path, str | None], DelayMatrix]

_DEFAULT_DELAY_MS = 5.0


@dataclass(frozen=True)
class Topology:
    delays: Matrix | None  # between replicas. None: the network is measured as it is
    zone_delays: ZoneDelays | None = None  # of the whole matrix, zones with no replica included
    zones: list[str] | None = None  # of r1, r2 and so on
    client_delays_ms: list[float] | None = None  # if the client is in a zone
    notes: list[str] = field(default_factory=list)  # how the matrix was taken


def topology_of(settings: Experiment, folder: Path, read_matrix: MatrixReader | None) -> Topology:
    """Raises InputError, starting with the key."""
    network, count = settings.network, settings.cluster.replicas
    real = settings.cluster.backend in ("ssh", "external")
    if network.matrix is None:
        if real and not (network.delay or network.jitter or network.client_delay):
            return Topology(None)
        delay = network.delay if network.delay is not None else 0.0 if real else _DEFAULT_DELAY_MS
        return Topology([[0.0 if i == j else delay for j in range(count)] for i in range(count)])
    try:
        matrix = _one_way(_read(network, folder, read_matrix), network)
    except InputError as error:
        raise InputError(f"network.matrix: {error}") from error
    if matrix.names is not None:
        return _in_zones(matrix, matrix.names, network, count)
    for key in ("placement", "client_zone"):
        if getattr(network, key) is not None:
            raise InputError(f"network.{key}: the matrix needs a different name for each zone.")
    if len(matrix.ms) != count or any(len(row) != count for row in matrix.ms):
        raise InputError(f"network.matrix: {count} replicas need {count} rows of {count}.")
    delays = [
        [0.0 if i == j else ms or 0.0 for j, ms in enumerate(row)]
        for i, row in enumerate(matrix.ms)
    ]
    return Topology(delays, notes=matrix.notes)


def zone_names(
    network: NetworkSettings, folder: Path, read_matrix: MatrixReader | None
) -> tuple[str, ...]:
    """Those in the matrix; none if there is no matrix, or it names none."""
    try:
        return () if network.matrix is None else _read(network, folder, read_matrix).names or ()
    except InputError as error:
        raise InputError(f"network.matrix: {error}") from error


def _read(network: NetworkSettings, folder: Path, read_matrix: MatrixReader | None) -> DelayMatrix:
    given = network.matrix
    if isinstance(given, str):
        if read_matrix is None:
            raise TypeError("an experiment that names a matrix file needs read_matrix")
        return read_matrix(folder / given, network.matrix_unit)
    if isinstance(given, list):
        return DelayMatrix(
            None,
            [
                [0.0 if i == j else parse_duration(text) for j, text in enumerate(row)]
                for i, row in enumerate(given)
            ],
        )
    names = tuple(dict.fromkeys([*given, *(target for row in given.values() for target in row)]))

    def delay_ms(source: str, target: str) -> float | None:
        text = given.get(source, {}).get(target)
        try:
            return None if text is None else parse_duration(text)
        except InputError as error:
            raise InputError(f"from {source} to {target}: {error}") from error

    return DelayMatrix(names, [[delay_ms(source, target) for target in names] for source in names])


def _one_way(matrix: DelayMatrix, network: NetworkSettings) -> DelayMatrix:
    """The matrix with one-way delays, and a note that says how its values were taken."""
    said, asked = matrix.round_trips, network.round_trip
    if said is not None and asked is not None and said != asked:
        raise InputError(
            f"{network.matrix} says that it holds {'round trips' if said else 'one-way delays'}, "
            f"but round_trip is {str(asked).lower()}."
        )
    halve = bool(said or asked)
    note = "The values of " + (network.matrix if isinstance(network.matrix, str) else "the matrix")
    if halve:
        note += " were taken as round trips: each direction gets half."
    else:
        note += " were taken as one-way delays."
    if said is None and asked is None:
        note += " If they are round trips, as ping gives them, set network.round_trip = true."
    ms = [[value / 2 if value and halve else value for value in row] for row in matrix.ms]
    return DelayMatrix(matrix.names, ms, False, [note, *matrix.notes])


def _in_zones(
    matrix: DelayMatrix, names: tuple[str, ...], network: NetworkSettings, count: int
) -> Topology:
    if network.placement is None and len(names) != count:
        example = ", ".join(f'"{name}" = 1' for name in names[:2])
        raise InputError(
            f"network.matrix: {count} replicas need {count} rows of {count}, and it has "
            f"{len(names)} zones. Say where the replicas are: placement = {{ {example}, ... }}."
        )
    placement = network.placement or dict.fromkeys(names, 1)
    client = [] if network.client_zone is None else [network.client_zone]
    for key, zones in (("placement", list(placement)), ("client_zone", client)):
        try:
            for zone in zones:
                zone_index(zone, names)
        except InputError as error:
            raise InputError(f"network.{key}: {error}") from error
    occupied = [zone for zone, replicas in placement.items() for _ in range(replicas)] + client
    zone_delays, notes = _without_gaps(matrix, names, occupied)
    placed = zone_delays.place(placement, network.client_zone)
    return Topology(
        placed.delay_ms, zone_delays, placed.zones, placed.client_delays_ms, matrix.notes + notes
    )


def _without_gaps(
    matrix: DelayMatrix, names: tuple[str, ...], occupied: list[str]
) -> tuple[ZoneDelays, list[str]]:
    """A gap is filled from the opposite direction. A zone that still has one is left out."""
    given = {
        (source, target): ms
        for source, row in zip(names, matrix.ms, strict=True)
        for target, ms in zip(names, row, strict=True)
        if ms is not None
    }
    known = {(zone, zone): 0.0 for zone in names}
    known |= {(target, source): ms for (source, target), ms in given.items()} | given
    used = list(dict.fromkeys(occupied))
    best_known_first = sorted(names, key=lambda a: -sum((a, b) in known for b in names))
    kept: list[str] = []
    for zone in dict.fromkeys([*used, *best_known_first]):
        gap = next((other for other in kept if (zone, other) not in known), None)
        if gap is None:
            kept.append(zone)
        elif zone in used:
            raise InputError(f"network.matrix: the delay between {gap} and {zone} is missing.")
    notes = []
    if any(a != b and (a, b) not in given for a in used for b in used):
        notes.append("Where it gives a delay in one direction only, both directions get it.")
    if shared := [zone for zone in used if occupied.count(zone) > 1 and (zone, zone) not in given]:
        notes.append(f"It gives no delay within {', '.join(shared)}, so none is added there.")
    if left_out := [zone for zone in names if zone not in kept]:
        notes.append(f"Zones that lack a delay to another were left out: {', '.join(left_out)}.")
    whole = tuple(zone for zone in names if zone in kept)
    return ZoneDelays(whole, tuple(tuple(known[a, b] for b in whole) for a in whole)), notes
