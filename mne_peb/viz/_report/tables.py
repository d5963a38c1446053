"""The one formatter of tables: from SI units and plain columns to those of a paper."""

import numpy as np
import pandas as pd

# Columns of numbers: the heading, the factor from SI units, and whether they are rounded.
_NUMBERS = dict(
    time=("latency (ms)", 1e3, True),
    effect=("effect (nAm)", 1e9, False),
    amplitude=("amplitude (nAm)", 1e9, False),
    radius=("95% radius (mm)", 1e3, True),
    spread=("spread (mm)", 1e3, True),
    share=("explains (%)", 100, True),
    lag=("lag (ms)", 1e3, True),
    n_trials=("trials", 1, True),
    n_vertices=("vertices", 1, True),
)
_POINT, _SPAN = "{:z.0f}, {:z.0f}, {:z.0f}", "{:z.0f} to {:z.0f}"
# Columns that are joined as text: the heading, the factor, and the form.
_JOINED = {
    ("mni_x", "mni_y", "mni_z"): ("MNI x, y, z (mm)", 1, _POINT),
    ("scanner_x", "scanner_y", "scanner_z"): ("scanner R, A, S (mm)", 1, _POINT),
    ("x", "y", "z"): ("head x, y, z (mm)", 1e3, _POINT),
    ("tmin", "tmax"): ("span (ms)", 1e3, _SPAN),
    ("onset", "offset"): ("active (ms)", 1e3, _SPAN),
    ("area", "area_low", "area_high"): ("area (cm²)", 1e4, "{:.2g} ({:.2g}–{:.2g})"),
    ("change", "change_low", "change_high"): (
        "change (dB)",
        1,
        "{:+.1f} ({:+.1f} to {:+.1f})",
    ),
    ("amplitude_low", "amplitude_high"): (
        "95% interval (nAm)",
        1e9,
        "{:.1f} to {:.1f}",
    ),
}


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Join coordinates and spans, give the columns their units, and drop the empty ones."""
    columns = {name: table[name] for name in ("term", "of") if name in table}
    for name, values in table.items():
        if names := next((each for each in _JOINED if name in each), None):
            heading, factor, form = _JOINED[names]
            rows = table[list(names)].to_numpy(float) * factor
            texts = [form.format(*r) if np.isfinite(r).all() else None for r in rows]
            columns[heading] = pd.Series(texts, table.index)
        elif name in _NUMBERS:
            heading, factor, is_rounded = _NUMBERS[name]
            scaled = values.astype(float) * factor
            columns[heading] = scaled.round() if is_rounded else scaled
        elif name.endswith("Hz"):
            kind, frequency = name.removesuffix("Hz").split("_")
            if kind == "amplitude":
                columns[f"{frequency} Hz (nAm)"] = values.astype(float) * 1e9
            else:
                columns[f"{frequency} Hz (°)"] = values.astype(float).round()
        else:
            is_probability = name in ("probability", "differs")
            columns[name] = values.round(2) if is_probability else values
    return pd.DataFrame(columns).dropna(axis=1, how="all" if len(table) else "any")
