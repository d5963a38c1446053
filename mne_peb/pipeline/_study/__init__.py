"""Whole studies, from the derivatives of MNE-BIDS-Pipeline."""
