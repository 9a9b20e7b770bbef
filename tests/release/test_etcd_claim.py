"""`raftlab clean` removes the etcd keys of a killed run of the first release, by its claim."""

from urllib.parse import urlencode

import pytest

from tests.release.test_claims import RUN_ID, clean
from tests.support import free_port
from tests.testbed.etcd_lab import etcd_cluster

pytestmark = pytest.mark.slow


def test_etcd_keys_of_two_cases_go_in_batches_and_no_others(tmp_path):
    prefix = f"raftlab/{RUN_ID}/"
    with etcd_cluster(tmp_path, tls="serverAuth,clientAuth") as etcd:
        for case in ("0a1b2c3d", "f0e1d2c3"):
            etcd.put_many([f"{prefix}{case}/{number}" for number in range(-2, 498)], "value")
        etcd.put_many([f"raftlab/{RUN_ID}0", "raftlab/ba9876543210/0a1b2c3d/0"], "another run's")
        files = {key: etcd.table[key] for key in ("ca_file", "cert_file", "key_file")}
        members = [f"https://127.0.0.1:{free_port()}", *etcd.urls.values()]  # the first is down
        note = {"etcd": [f"{url}?{urlencode({'prefix': prefix, **files})}" for url in members]}
        before = etcd.revision()
        assert clean(tmp_path, note) == [f"1000 etcd keys under {prefix}"]
        assert (etcd.count(prefix), etcd.count("raftlab/")) == (0, 2)
        assert etcd.revision() - before >= 5
