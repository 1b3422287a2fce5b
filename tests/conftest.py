import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def data_file():
    """The path of an outside data file, which the project may not redistribute."""
    folder = Path(os.environ.get("CALIB_TEST_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"outside data is absent: set CALIB_TEST_DATA to a folder holding {name}")
        return folder / name

    return find
