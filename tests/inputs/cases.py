"""The estimators that the tests in this folder put through what users bring."""

from dataclasses import dataclass

import pytest

import mne_peb
from tests.helpers import assert_close

ALL = ["inverse", "segmenter", "beamformer", "kalman", "coreg", "anatomy"]
SOURCES = [name for name in ALL if name != "segmenter"]
FORWARDS = ["inverse", "beamformer", "kalman"]
APPLIED = [name for name in ALL if name != "anatomy"]
WITH_STATES = ["inverse", "beamformer", "coreg"]
WITH_EEG = [name for name in ALL if name != "coreg"]
# The searches work in single precision.
TOLERANCE = dict.fromkeys(ALL, 1e-4) | dict(coreg=2e-2)

UNDETERMINED = pytest.mark.filterwarnings("ignore:The data do not determine")


@dataclass
class Case:
    """One estimator, and its own copy of the inputs."""

    name: str
    head: object
    raw: object
    cov: object
    forward: object

    def make(self, **changes):
        head, cov, forward = self.head, self.cov, self.forward
        grid = dict(
            method="grid", grid=dict(x=[-0.004, 0, 0.004]), n_replicates=3, n_average=1
        )
        meshes = dict(true=head.src, other=head.off_mesh(80))
        estimator = {
            "inverse": lambda: mne_peb.PEBInverse(forward, cov),
            "segmenter": lambda: mne_peb.HMMSegmenter(
                2, n_components=6, n_init=2, rng=0
            ),
            "beamformer": lambda: mne_peb.HMMBeamformer(forward, cov, n_components=12),
            "kalman": lambda: mne_peb.KalmanEM(
                forward, cov, solver="reduced", tol=0.05, subspace_tol=0.05
            ),
            "coreg": lambda: mne_peb.CoregSearch(
                head.trans,
                head.src,
                head.bem,
                cov,
                n_spatial_modes=15,
                orientation="fixed",
                rng=0,
                **grid,
            ),
            "anatomy": lambda: mne_peb.AnatomyBenchmark(
                meshes,
                head.trans,
                head.bem,
                cov,
                priors="ebb",
                n_states=None,
                n_folds=1,
            ),
        }[self.name]()
        return estimator.set_params(**changes)

    def output(self, fitted, raw=None, *states):
        raw = self.raw if raw is None else raw
        if self.name == "anatomy":
            return fitted.summary()["delta_f"].to_numpy()
        return (
            fitted.predict_proba(raw).T
            if self.name == "segmenter"
            else fitted.apply(raw, *states).data
        )

    def run(self, **changes):
        return self.output(self.make(**changes).fit(self.raw))

    def refuses(self, match):
        with pytest.raises(ValueError, match=match):
            self.make().fit(self.raw)

    def agrees_with(self, expected):
        assert_close(self.run(), expected, TOLERANCE[self.name])


def each(names):
    return pytest.mark.parametrize("case", names, indirect=True)
