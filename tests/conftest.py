import os
from pathlib import Path

import pytest

SHARED_DATA = Path(os.environ.get("STOCHPLAN_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data files, which may not be redistributed."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data files are absent; set STOCHPLAN_TEST_DATA to their folder")
    return SHARED_DATA
