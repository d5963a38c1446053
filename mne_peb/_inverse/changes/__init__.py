"""How differences, induced power and steady responses enter the default method."""
