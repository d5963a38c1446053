"""Run the command line with ``python -m mne_peb``."""

from .pipeline._cli import main

raise SystemExit(main())
