import pytest

from mne_peb.pipeline.output import Output


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small job's time."""
    for method in "figure", "page":
        monkeypatch.setattr(Output, method, lambda *args, **kwargs: None)
