"""Write simulated data in the layouts of other systems."""

import shutil
import struct
import warnings

import mne
import numpy as np

CTF = "ctf/testdata_ctf_short_discontinuous.ds"


def write_ctf(data, folder, trials, nave=0, n_before=0, classes=None):
    """Put trials (n_trials, n_channels, 1201) into a copy of the real CTF dataset."""
    target = folder / "copy" / (data / CTF).name
    shutil.copytree(data / CTF, target, copy_function=shutil.copyfile)
    target.chmod(0o755)
    header = bytearray((res4 := next(target.glob("*.res4"))).read_bytes())
    struct.pack_into(">h", header, 776, nave)
    struct.pack_into(">h", header, 1312, len(trials))
    struct.pack_into(">i", header, 1316, n_before)
    res4.write_bytes(header)
    info = mne.io.read_raw_ctf(data / CTF).info
    units = np.array([[ch["cal"] * ch["range"]] for ch in info["chs"]])
    meg4 = next(target.glob("*.meg4"))
    counts = np.round(trials / units).astype(">i4")
    meg4.write_bytes(meg4.read_bytes()[:8] + counts.tobytes())
    blocks = [
        f"CLASSGROUPID:\n3\nNAME:\n{name}\nCOMMENT:\n\nCLASSID:\n1\nNUMBER OF TRIALS:\n"
        f"{len(members)}\nLIST OF TRIALS:\nTRIAL NUMBER\n"
        + "".join(f"   +{trial}\n" for trial in members)
        for name, members in (classes or {}).items()
    ]
    if blocks:
        (target / "ClassFile.cls").write_text("\n\n".join(blocks))
    return target


def export(raw, path):
    with warnings.catch_warnings(action="ignore"):  # of rounding and of projectors
        options = dict(physical_range="channelwise") if path.suffix == ".edf" else {}
        raw.export(path, **options)
    return path


def write_discontinuous_edf(raw, path, start, stop):
    """Export a Raw as EDF+D, without its seconds from start to stop."""
    content = export(raw, path).read_bytes()
    first, count = int(content[184:192]), int(content[236:244])
    size = (len(content) - first) // count
    header = bytearray(content[:first])
    header[192:197] = b"EDF+D"
    header[236:244] = f"{count - stop + start:<8}".encode()
    records = content[first : first + start * size] + content[first + stop * size :]
    path.write_bytes(header + records)
    return path


def write_with_join(raw, path, second):
    """Write a Raw with a join at a whole second, marked as the format marks it."""
    raw = raw.copy()
    sample = round(second * raw.info["sfreq"])
    if path.suffix == ".edf":
        pause = np.repeat(raw.get_data()[:, [sample]], round(raw.info["sfreq"]), axis=1)
        values = np.insert(raw.get_data(), [sample], pause, axis=1)
        longer = mne.io.RawArray(values, raw.info)
        raw.annotations.onset[raw.annotations.onset >= second] += 1
        longer.set_annotations(raw.annotations)
        return write_discontinuous_edf(longer, path, second, second + 1)
    if path.suffix == ".set":
        raw.annotations.append(second - 0.5 / raw.info["sfreq"], 0, "boundary")
        return export(raw, path)
    if path.suffix == ".vhdr":
        export(raw, path)
        with open(path.with_suffix(".vmrk"), "a") as file:
            file.write(f"Mk99=New Segment,,{sample + 1},1,0\n")
        return path
    raw.annotations.append(second, 0, "EDGE boundary")
    raw.save(path, split_size=1_200_000 if "split" in path.name else "2GB")
    return path
