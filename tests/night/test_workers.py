import json
import subprocess
import sys
import time

import numpy as np
import pytest
from astropy.io import fits

import cdisan_reduce
from cdisan_reduce.engine.preparation import prepare
from cdisan_reduce.engine.workers import Workers
from cdisan_reduce.errors import InputError
from cdisan_reduce.settings.schema import Settings
from cdisan_reduce.sources import recording
from support.nights import write_science


def assert_serial(folder, raw):
    serial = cdisan_reduce.reduce(raw).ip2
    with fits.open(folder / "ip2.fits") as hdus:
        assert hdus[0].header["NSETS"] == 320
        np.testing.assert_allclose(hdus[0].data, serial.data, rtol=0, atol=1e-10)
        np.testing.assert_allclose(hdus["UNCERT"].data, serial.uncertainty.array, rtol=1e-3)


def test_local_workers_give_the_serial_images(tmp_path, night):
    write_science(tmp_path / "raw", 320, 7, compression="rice")
    cdisan_reduce.reduce(tmp_path / "raw")  # Compiles once, instead of once in each worker.
    night(workers=2)
    assert_serial(tmp_path / "out" / "2026-03-14" / "HD_1_H_0.01s", tmp_path / "raw")


def test_a_part_carries_only_its_own_files(tmp_path):
    write_science(tmp_path, 320, 7)
    part = prepare(tmp_path, Settings()).part(32, 64)
    assert [path.name for path in part.recording.paths] == ["cube_0.fits", "cube_1.fits"]


def test_parts_do_not_begin_deep_inside_a_gzip_file(tmp_path, monkeypatch):
    write_science(tmp_path, 320, 2, compression="gzip")
    job = prepare(tmp_path, Settings())
    monkeypatch.setattr(recording, "_CHEAP_TO_UNPACK", 400 * 24 * 24 * 2)
    assert [job.recording.cheap_cut(n, 32) for n in (32, 64, 192, 224)] == [
        32,
        192,
        192,
        320,
    ]


# A worker that is given this file to load kills itself in the middle of its first task.
DOOMED = """
import os, signal
from cdisan_reduce.moments.accumulator import Accumulator
Accumulator.close = lambda self: os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes on loopback, of which the last is doomed."""
    distributed = pytest.importorskip("distributed")
    card, processes = tmp_path / "scheduler.json", []
    (tmp_path / "doomed.py").write_text(DOOMED)

    def start(*args):
        command = [sys.executable, "-m", "dask", *args, "--scheduler-file", card, "--no-dashboard"]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, cwd="/", stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        start("worker", "--nthreads", "1", "--no-nanny")
        start("worker", "--nthreads", "1", "--no-nanny", "--preload", tmp_path / "doomed.py")
        deadline = time.monotonic() + 120
        while not (card.exists() and card.read_text().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        address = json.loads(card.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[-1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_that_loses_a_worker_gives_the_serial_images(
    tmp_path, cluster, cdisan, night, monkeypatch
):
    address, doomed = cluster
    write_science(tmp_path / "raw", 320, 7, compression="rice")
    monkeypatch.chdir(tmp_path)
    status, _, err = cdisan("reduce", "raw", "-o", "dask", "--scheduler", address)
    assert status == 0, err
    assert doomed.wait(timeout=10) == -9
    assert_serial(tmp_path / "dask", "raw")
    night(scheduler=address)
    assert_serial(tmp_path / "out" / "2026-03-14" / "HD_1_H_0.01s", "raw")


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "cdisan_reduce.engine.cluster", raising=False)
    with pytest.raises(InputError, match="'cluster' extra"):
        Workers(Settings(scheduler="tcp://127.0.0.1:1")).size()
