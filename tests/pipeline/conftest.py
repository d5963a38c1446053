import pytest

from mne_peb._base.saved import files
from mne_peb.pipeline._output import Output


@pytest.fixture(autouse=True)
def _uncompressed(monkeypatch):
    """Compressing a result takes as long as fitting it. The tests of localize cover it."""
    image = files._hdf5_image
    monkeypatch.setattr(files, "_hdf5_image", lambda *parts: image(*parts[:2], False))


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small job's time."""
    for method in "figure", "embed":
        monkeypatch.setattr(Output, method, lambda *args, **kwargs: None)
    monkeypatch.setattr("mne_peb._localize.report._add_second_opinion", lambda *_: [])
