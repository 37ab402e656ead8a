import pytest

from cdisan_reduce.engine import job
from cdisan_reduce.night import passes, reduce_night


@pytest.fixture
def night(monkeypatch, tmp_path):
    """Reduce tmp_path/raw without the pictures and the surface fit, which take most of the time."""
    monkeypatch.setattr(passes, "draw_pictures", lambda *_: ([], {}))

    def run(output="out", **settings):
        return reduce_night(tmp_path / "raw", tmp_path / output, **{"debias": "none"} | settings)

    return run


@pytest.fixture
def summed(monkeypatch):
    """The set numbers that this process has read."""
    numbers, accumulate = [], job.accumulate

    def counting(jobs, first, stop, *more):
        numbers.extend(range(first, stop))
        return accumulate(jobs, first, stop, *more)

    monkeypatch.setattr(job, "accumulate", counting)
    return numbers
