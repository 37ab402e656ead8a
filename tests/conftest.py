import gc
from pathlib import Path

import pytest
from hypothesis import settings

from cdisan_reduce.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")
# As in the program: searching the libraries' million lasting objects for garbage is wasted time.
gc.set_threshold(100_000)


@pytest.fixture
def cdisan(capsys):
    """Run a command in this process, and return (exit status, stdout, stderr)."""

    def run(*args):
        capsys.readouterr()
        try:
            status = main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the public data in ../shared/data")
    return folder
