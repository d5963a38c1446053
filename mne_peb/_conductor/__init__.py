"""Fast MEG fields in a conductor, and its surfaces."""
