"""Run the benchmarks behind the README, or those named, or "all".

``MNE_PEB_QUICK=1`` runs one seed of each.
"""

import importlib
import sys
from pathlib import Path

from .common import NotDistributedError

NAMES = sorted(
    {path.stem for path in Path(__file__).parent.glob("[a-z]*.py")} - {"common"}
)
# These give every figure in the README. The timed ones come first, on a quiet machine.
DEFAULT = (
    "waiting inverse_spm public_responses real_responses accuracy real_noise".split()
)

if __name__ == "__main__":
    names = NAMES if sys.argv[1:] == ["all"] else sys.argv[1:] or DEFAULT
    for name in names:
        print(f"\n=== {name} ===", flush=True)
        try:
            importlib.import_module(f"benchmarks.{name}").main()
        except NotDistributedError as error:
            print(
                f"Stopped: it needs {error} in MNE_PEB_DATA, which cannot be downloaded."
            )
