"""What every layer uses: types, checks, limits, messages and parallel loops."""
