"""From a fitted linear operator and new data to estimates and peaks."""
