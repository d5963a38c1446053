import numpy as np

from mne_peb._evidence.convergence import MOST_RHAT
from mne_peb._evidence.responses.posterior import Track, agreement

# Three chains of 16 sweeps, whose halves all agree on the sources' total power.
POWERS = np.tile(np.linspace(92, 108, 8), (3, 2))


def track(size, presence):
    """A source of this amplitude, with a probability in each chain."""
    presence = np.outer(presence, np.ones(16))
    ones = np.full((1, 1), presence.sum())
    return Track(presence, ones, ones, size * ones[0], *[ones[0]] * 3)


def test_a_strong_source_in_one_chain_is_a_disagreement():
    shared = track(1, [1, 1, 1])
    assert agreement(POWERS, [shared, track(1, [1, 0, 0])])[0] > MOST_RHAT


def test_a_strong_source_of_each_chains_own_is_a_disagreement():
    own = [track(1, presence) for presence in np.eye(3)]
    assert agreement(POWERS, own)[0] > MOST_RHAT
    assert agreement(POWERS, [track(1, [1, 1, 1]), *own])[0] > MOST_RHAT


def test_shared_doubtful_and_weak_sources_are_none():
    shared = track(1, [1, 1, 1])
    for other in track(1, [1, 1, 1]), track(1, [0.3] * 3), track(0.05, [1, 0, 0]):
        assert agreement(POWERS, [shared, other])[0] < MOST_RHAT
    assert agreement(POWERS, [track(1, [0.3, 0, 0])])[0] < MOST_RHAT
    assert agreement(np.zeros((3, 16)), [])[0] == 1


def test_few_sweeps_cannot_tell():
    assert agreement(POWERS[:, :4], []) == (np.inf, 0)
