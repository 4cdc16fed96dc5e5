import zipfile
from pathlib import Path

import pytest

RELEASES = sorted(path.stem for path in Path(__file__).parent.glob("*.zip"))


def unpacked(release, folder):
    with zipfile.ZipFile(Path(__file__).with_name(f"{release}.zip")) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def sample(release, tmp_path):
    """What `record.py` wrote with that release."""
    return unpacked(release, tmp_path)
