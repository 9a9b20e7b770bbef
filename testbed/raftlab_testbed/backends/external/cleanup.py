"""Deletes the keys of a case, or of a whole run."""

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.external.diagnosis import explained_connection
from raftlab_testbed.drivers.etcd.gateway import Address

_SECONDS = 10


def delete_keys(addresses: list[Address]) -> int:
    """Delete the keys under the prefix, through whichever members answer. Returns how many."""
    count, causes = 0, []
    for address in addresses:
        try:
            with explained_connection(address) as etcd:
                for deleted in etcd.delete_in_batches(_SECONDS):
                    count += deleted
        except RaftlabError as error:
            causes.append(error)
        else:
            return count
    raise RaftlabError(f"no etcd member would delete the keys under {address.prefix}. {causes[0]}")


def remove_leftovers(run_id: str, note: dict[str, list[str]]) -> list[str]:
    count = delete_keys([Address.parse(address) for address in note["etcd"]])
    return [f"{count} etcd keys under raftlab/{run_id}/"] if count else []
