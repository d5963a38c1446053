"""The priors in a few words each. This loads nothing, so that ``--help`` is quick."""

SUMMARIES = {
    "iid": "minimum norm",
    "loreta": "smooth minimum norm",
    "ebb": "empirical Bayes beamformer",
    "gs": "greedy search over patches",
    "ard": "a variance per patch",
    "msp": "multiple sparse priors",
    "sbl": "a variance per source",
    "focal": "a few sources, by sampling",
    "auto": "a few sources and a widespread part, as the data need",
}


def describe() -> str:
    """List the priors for a help text."""
    return ", ".join(f"{name} ({summary})" for name, summary in SUMMARIES.items())
