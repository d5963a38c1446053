"""What a file holds, whatever it is called, and which other files belong to it."""

import functools
import gzip
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import mne

_Content = TypeVar("_Content")

# How each format's files begin, and the ending by which MNE picks its reader.
_SIGNATURES = {
    b"\x00\x00\x00\x64\x00\x00\x00\x1f": ".fif",
    b"0       ": ".edf",
    b"\xffBIOSEMI": ".bdf",
    b"GDF ": ".gdf",
}
_BRAINVISION = re.compile(rb"(\xef\xbb\xbf)?Brain ?Vision.{0,40}Header File")
_GZIP = b"\x1f\x8b"


def true_ending(path: Path) -> str:
    """Give the ending that a file's content calls for, or else its own in lower case."""
    if path.is_dir():
        return ".ds" if any(path.glob("*.res4")) else path.suffix.lower()
    with open(path, "rb") as file:
        start = file.read(80)
    if start.startswith(_GZIP):
        with gzip.open(path) as unpacked:
            if _SIGNATURES.get(unpacked.read(8)) == ".fif":
                return ".fif.gz"
    if _BRAINVISION.match(start) and path.suffix.lower() != ".ahdr":
        return ".vhdr"
    known = (end for begin, end in _SIGNATURES.items() if start.startswith(begin))
    return next(known, path.suffix.lower())


@functools.cache
def _links() -> tempfile.TemporaryDirectory[str]:
    """Give a folder that lasts as long as the process, as a lazily read Raw needs."""
    return tempfile.TemporaryDirectory(prefix="mne-peb-")


def with_true_ending(path: Path) -> Path:
    """Give a path to the file that MNE will accept: if need be, a link beside its parts."""
    ending = true_ending(path)
    # MNE's FIF readers take any name, unless it misleads them about compression.
    is_plain_fif = ending == ".fif" and path.suffix.lower() != ".gz"
    if is_plain_fif or path.name.endswith(ending):
        return path
    folder = Path(tempfile.mkdtemp(dir=_links().name))
    link = folder / f"{path.stem.removesuffix('.fif')}{ending}"
    link.symlink_to(path.resolve(), path.is_dir())
    for other in path.parent.iterdir():
        for name in other.name, other.stem + other.suffix.lower():
            if not (folder / name).is_symlink():
                (folder / name).symlink_to(other.resolve(), other.is_dir())
    return link


def read_file(what: str, path: Path, reader: Callable[[Path], _Content]) -> _Content:
    """Call one of MNE's readers, and turn whatever goes wrong into one clear error."""
    if not path.exists():
        raise FileNotFoundError(f"The file {path} does not exist.")
    with warnings.catch_warnings(), mne.use_log_level("warning"):
        warnings.filterwarnings("ignore", ".*does not conform to MNE naming")
        warnings.filterwarnings("ignore", "The data contains 'boundary' events")
        # MNE reads what is left of a truncated file, and only warns.
        warnings.filterwarnings("error", "(?s).*(Invalid tag|file is truncated)")
        try:
            return reader(with_true_ending(path))
        except Exception as error:
            raise ValueError(
                f"Could not read {path} as {what}; it may be of another kind, or "
                f"truncated ({error})."
            ) from error


def file_parts(path: Path) -> list[Path]:
    """List a file and those that hold the rest of it, or the files of a folder."""
    if path.is_dir():
        return sorted(filter(Path.is_file, path.rglob("*")))
    name = path.name
    stem = re.escape(path.stem)
    if split := re.fullmatch(r"(.*[_-]split-)0*1(\D.*)", name):
        pattern = rf"{re.escape(split[1])}\d+{re.escape(split[2])}"
    elif path.suffix.lower() in (".set", ".vhdr", ".ahdr"):
        pattern = "|".join([rf"{stem}\.(fdt|eeg|dat|vmrk)", *_named_in_header(path)])
    else:  # MNE's own numbering: "a_raw.fif", "a_raw-1.fif"
        pattern = rf"{stem}-\d+{re.escape(path.suffix)}"
    nearby = path.parent.iterdir()
    others = [p for p in nearby if p != path and re.fullmatch(pattern, p.name, re.I)]
    return [path, *sorted(others)]


def _named_in_header(path: Path) -> list[str]:
    """Give patterns for the files that a BrainVision header names."""
    if path.suffix.lower() == ".set":
        return []
    names = re.findall(r"^(?:Data|Marker)File=(.+)", path.read_text("latin-1"), re.M)
    return [re.escape(name.strip()) for name in names]
