"""Speed, memory and long validations. Run them with ``python -m benchmarks``."""
