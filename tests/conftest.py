import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
# The test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The command line fits its tables to this, and loading readline sets it for the test workers.
os.environ.pop("COLUMNS", None)
# The tests start some twenty processes, and each would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def pytest_configure(config):
    # Imported late, as it imports NumPy, which reads the number of threads at once.
    from tests.seeds import SHIFT

    config.option.hypothesis_seed = config.option.hypothesis_seed or str(SHIFT)


def pytest_collection_finish():
    # The libraries that are loaded by now are never garbage, and searching them for it takes a tenth of the run.
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of real readings, which are other people's and so not in the repository."""
    if not os.environ.get("SKDITHER_DATA"):
        pytest.skip("real readings: set SKDITHER_DATA to the folder that holds them")
    return Path(os.environ["SKDITHER_DATA"])
