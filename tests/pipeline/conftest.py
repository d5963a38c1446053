import pytest

from mne_peb.pipeline._output import Output


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small job's time."""
    for method in "figure", "embed":
        monkeypatch.setattr(Output, method, lambda *args, **kwargs: None)
    monkeypatch.setattr("mne_peb._localize.report._add_second_opinion", lambda *_: [])
