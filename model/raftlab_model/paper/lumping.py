"""Merges the states of the response model that cannot differ in when the request is answered.

Each rule is an instantaneous activity that rewrites a marking into one representative of those that
behave alike. The merged chain gives exactly the same response time, but its markings no longer
describe the cluster, so it serves no other measure.

- Once the answer is on its way to the client, the state of the cluster is forgotten.
- The count of failures is forgotten once the rest of the burst is too small to cause a catch-up.
- Candidates are merged with pooled replicas if both have the same timeout, so a large cluster takes
  longer to solve if they differ.
- Kinds of failure that take equally long to repair are merged.

Source: this is ordinary lumpability, as in Buchholz, "Exact and Ordinary Lumpability in Finite
Markov Chains", Journal of Applied Probability 31 (1994).
"""

from raftlab_model.paper.sans import KINDS, PaperCluster
from raftlab_model.san.definition import SAN, compose
from raftlab_model.san.marking import Marking

_AFTER_THE_MODEL = -2  # a priority below that of every activity in sans.py
_LAST_PLACES = ("AtReplica", "SequenceEnd")


def lumped(san: SAN, c: PaperCluster) -> SAN:
    """Apply every rule to a response SAN that counts its replicas."""
    rules = SAN("interchangeable counts")
    if c.p.follower_timeout == c.p.candidate_timeout:
        # There are candidates only while there is no leader, and then pooled replicas act the same.
        rules.instant(
            "mergeCandidates",
            take="AnnounceCandidateRole",
            put="InitElectionPool",
            priority=_AFTER_THE_MODEL,
        )
    first_with: dict[float, str] = {}
    for kind in KINDS:
        alike = first_with.setdefault(c.repair_times[kind], kind)
        if alike != kind:
            down, other = f"NodesDown{kind}", f"NodesDown{alike}"
            rules.instant(f"merge{kind}", take=down, put=other, priority=_AFTER_THE_MODEL)
    return without_dead_history(compose(san, rules, name=san.name), c)


def without_dead_history(san: SAN, c: PaperCluster) -> SAN:
    """Clear the places that can no longer affect the request. It suits any response SAN."""
    rules = SAN("dead history", ClusterMatters=1)
    others = [place for place in san.places if place not in _LAST_PLACES]

    def clear_cluster(m: Marking) -> None:
        for place in others:
            m[place] = 0

    # No failure can stop an answer that has reached the client's own replica.
    for place in _LAST_PLACES:
        rules.instant(
            f"clearCluster{place}",
            take=["ClusterMatters", place],
            put=place,
            effect=clear_cluster,
            priority=_AFTER_THE_MODEL,
        )
    # The count of failures matters only if the rest of the burst can bring it up to the threshold.
    rules.instant(
        "clearCounter",
        take="CounterFailures",
        enabled=lambda m: m.CounterFailures + m.BurstyFailureTokens < c.lag_after,
        priority=_AFTER_THE_MODEL - 1,
    )
    return compose(san, rules, name=san.name)
