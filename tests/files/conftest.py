import pytest

from controller_service.files.matlab import worker


@pytest.fixture
def no_worker(monkeypatch):
    """Run h5py and mat-io in this process, which saves a second for each file."""
    monkeypatch.setattr(worker, "run", lambda task, path, *arguments: worker.perform(task, str(path), *arguments))
