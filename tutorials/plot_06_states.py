"""
States in a real EEG recording
==============================

Does ongoing activity keep returning to a few patterns? Split four minutes of EEG into
states, and check that they are neither artefacts nor an accident of the seed. For your own
data, start from any filtered ``mne.io.read_raw(...)`` with its bad spans annotated.
"""

# %%
# The data are EEGLAB's tutorial recording, of a visual attention task. In the figure, each
# row is a state, and is filled while that state is on.
import mne

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
raw = mne_peb.datasets.load_eeg().filter(2, 30)
segmenter = mne_peb.HMMSegmenter(4, rng=0).fit(raw)
states = segmenter.predict(raw)
_ = states.plot(tmin=20)

# %%
# A map shows where the amplitude is above (red) or below (blue) its usual level while
# a state is on.
viz.plot_state_maps(states, raw)
_ = viz.plot_state_statistics(states)

# %%
# States often follow the eyes, the heart or a few outliers. Look before you interpret.
states.flag_artifacts(raw).round(2)

# %%
# The states' covariances differ far more than those of equal windows, the uninformed
# control. Note the two colour scales.
windows = mne_peb.StateSequence.from_windows(raw, 4)
for sequence, title in (states, "HMM states"), (windows, "Equal windows"):
    viz.plot_divergence(sequence.divergence(raw)).suptitle(title)

# %%
# Does another seed find the same states?
states.match(mne_peb.HMMSegmenter(4, rng=1).fit(raw).predict(raw)).round(2)

# %%
# Do states predict unseen data better than a single covariance?
seen, unseen = raw.copy().crop(0, 160), raw.copy().crop(160)
one, four = (mne_peb.HMMSegmenter(k, rng=0).fit(seen).score(unseen) for k in (1, 4))
print(f"Four states gain {four - one:.2f} nats a sample on held-out data.")
