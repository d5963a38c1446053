"""
Decode single trials from their sources
=======================================

Tell a visual target from a button press, trial by trial, in real EEG. The first half of the
recording gives the sources and trains the decoder. Only the second half tests it.
"""

# %%
import matplotlib.pyplot as plt
import mne
from mne.decoding import Vectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mne_peb

mne.set_log_level("warning")
raw = mne_peb.datasets.load_eeg().filter(1, 30)
middle = raw.times[-1] / 2
first, second = raw.copy().crop(tmax=middle), raw.copy().crop(tmin=middle)
result = mne_peb.localize(first, conditions=["square", "rt"], tmin=0)

# %%
# The decoder
# -----------
# ``time_courses`` cuts each half as the fit did, and gives a channel for each source.
train, test = result.time_courses(first), result.time_courses(second)
decoder = make_pipeline(Vectorizer(), StandardScaler(), LogisticRegression())
decoder.fit(train.get_data(tmin=0), train.events[:, 2])
accuracy = decoder.score(test.get_data(tmin=0), test.events[:, 2])

# %%
# The first source in the new trials
# ----------------------------------
for name in test.event_id:
    values = 1e9 * test[name].get_data("source 1")[:, 0]
    mean, error = values.mean(axis=0), values.std(axis=0) / len(values) ** 0.5
    plt.plot(test.times, mean, label=name)
    plt.fill_between(test.times, mean - error, mean + error, alpha=0.2)
plt.gca().set(xlabel="Time (s)", ylabel="Moment (nAm)", title="Mean and standard error")
_ = plt.legend()

# %%
# Each row says how much of the other sources' moments is left in one's signal.
result.cross_talk.round(2)

# %%
# The sentence
# ------------
print(
    f"From the signals of {len(test.ch_names)} sources that were found in the first half "
    f"of the recording,\na logistic regression classified {accuracy:.0%} of the second "
    f"half's {len(test)} trials."
)
