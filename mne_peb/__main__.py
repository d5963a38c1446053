"""Run the command line with ``python -m mne_peb``."""

from .pipeline.cli import main

raise SystemExit(main())
