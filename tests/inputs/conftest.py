import functools
import logging
import pickle

import mne
import numpy as np
import pytest

from mne_peb.simulation import simulate_rest
from tests.inputs.cases import Case


@pytest.fixture(scope="session")
def world(head, off_mesh):
    src = head.src.copy()
    for space in src:  # the 162 vertices of the next coarser mesh
        space.update(vertno=np.arange(162), nuse=162, use_tris=None, nuse_tri=0)
        space["inuse"][162:] = 0
    small = type(head)(**{**vars(head), "src": src})
    truth = simulate_rest(
        head.info, off_mesh, 8, n_states=2, duration=12, lifetime=0.5, snr_db=5, rng=0
    )
    return small, truth, small.make_forward()


def new_case(name, world):
    head, truth, forward = world
    # MNE's own copies share their projectors' channel lists.
    own = pickle.loads(pickle.dumps((truth.data, truth.noise_cov, forward)))
    return Case(name, head, *own)


@pytest.fixture
def case(request, world):
    return new_case(request.param, world)


@pytest.fixture(scope="session")
def unchanged(world):
    """Give an estimator's output for the inputs as they come, by its name."""
    return functools.cache(lambda name: new_case(name, world).run())


@pytest.fixture
def log(caplog):
    mne.utils.logger.addHandler(caplog.handler)
    with mne.use_log_level(logging.INFO):
        yield caplog
    mne.utils.logger.removeHandler(caplog.handler)
