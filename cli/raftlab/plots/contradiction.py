"""The few operations that make a history impossible, each as a bar from its start to its answer."""

from raftlab.plots.chart import WIDE, Chart, blank, heading
from raftlab.plots.style import COLOURS
from raftlab_records.formats.manifest import Contradiction


def contradiction_chart(title: str, found: Contradiction) -> Chart:
    """Time is not to scale: only the order matters, and a read can be a thousandth of a gap."""
    operations = found.operations
    moments = sorted({ms for o in operations for ms in (o.sent_ms, o.ended_ms) if ms is not None})
    values = list(dict.fromkeys(each.value for each in operations))
    figure, axes = blank((WIDE, 1.1 + 0.4 * len(operations)), left=3.1, top=0.35)
    for row, each in enumerate(operations):
        start = moments.index(each.sent_ms)
        end = len(moments) if each.ended_ms is None else moments.index(each.ended_ms)
        colour = COLOURS[values.index(each.value) % len(COLOURS)]
        axes.barh(row, end - start, 0.55, start, color=colour, edgecolor=colour)
    names = [each.name + " (no answer)" * (each.ended_ms is None) for each in operations]
    axes.set_yticks(range(len(operations)), names)
    axes.set_xticks(range(len(moments)), [f"{ms:,.1f}" for ms in moments], fontsize=7)
    axes.set(xlabel="Time in the case (ms), not to scale", xlim=(-0.3, len(moments) - 0.7))
    axes.invert_yaxis()
    heading(figure, title)
    rows = [(each.name, each.sent_ms, each.ended_ms) for each in operations]
    return Chart(figure, ("operation", "sent_ms", "ended_ms"), rows)
