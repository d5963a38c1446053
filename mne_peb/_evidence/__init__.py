"""Model evidence from arrays. Nothing here imports MNE."""
