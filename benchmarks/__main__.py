"""Run all benchmarks, or those named. ``MNE_PEB_QUICK=1`` runs one seed of each."""

import importlib
import sys
from pathlib import Path

from .common import NotDistributedError

NAMES = sorted(
    {path.stem for path in Path(__file__).parent.glob("[a-z]*.py")} - {"common"}
)

if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        print(f"\n=== {name} ===", flush=True)
        try:
            importlib.import_module(f"benchmarks.{name}").main()
        except NotDistributedError as error:
            print(
                f"Stopped: it needs {error} in MNE_PEB_DATA, which cannot be downloaded."
            )
