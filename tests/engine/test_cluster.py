"""A cluster that cannot do the work says so. Its workers here are threads on loopback."""

import pytest

import cdisan_reduce
from cdisan_reduce import InputError, reduce
from support.nights import write_science

distributed = pytest.importorskip("distributed")


def cluster_of(workers):
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    return distributed.LocalCluster(n_workers=workers, processes=False, **local)


def test_a_worker_of_another_release_is_refused(tmp_path, monkeypatch):
    write_science(tmp_path, 16, 1)
    monkeypatch.setattr(cdisan_reduce, "__version__", "0.0.9")
    with cluster_of(1) as cluster:
        with pytest.raises(InputError, match=r"worker tcp://.* has version 0\.0\.9"):
            reduce(tmp_path, scheduler=cluster.scheduler_address)
        monkeypatch.delattr(cdisan_reduce, "__version__")
        with pytest.raises(InputError, match="cannot load the package"):
            reduce(tmp_path, scheduler=cluster.scheduler_address)


def test_the_wait_for_a_worker_is_announced_and_ends(tmp_path, caplog):
    write_science(tmp_path, 16, 1)
    with cluster_of(0) as cluster, pytest.raises(InputError, match=r"no worker for 0\.1 s"):
        reduce(tmp_path, scheduler=cluster.scheduler_address, worker_wait=0.1)
    assert "Waiting up to 0.1 s" in caplog.text
