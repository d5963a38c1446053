"""Tables of a group in the units of a paper."""

import pandas as pd

# Each column's heading, and the factor from SI units.
_UNITS = dict(
    time=("time (ms)", 1e3),
    effect=("effect (nAm)", 1e9),
    amplitude=("amplitude (nAm)", 1e9),
    radius=("95% radius (mm)", 1e3),
    spread=("spread (mm)", 1e3),
    n_vertices=("vertices", 1),
)


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Join coordinates and spans, and give the other columns their units."""
    columns = {name: table[name] for name in ("term", "of") if name in table}
    for name in table:
        if name == "mni_x":
            places = table[["mni_x", "mni_y", "mni_z"]].to_numpy(float)
            texts = ["{:z.0f}, {:z.0f}, {:z.0f}".format(*each) for each in places]
            columns["MNI x, y, z (mm)"] = pd.Series(texts, table.index)
        elif name == "tmin" and (table["tmin"] < table["tmax"]).any():
            spans = table[["tmin", "tmax"]].to_numpy(float) * 1e3
            texts = ["{:z.0f} to {:z.0f}".format(*each) for each in spans]
            columns["span (ms)"] = pd.Series(texts, table.index)
        elif name in _UNITS and table[name].notna().any():
            columns[_UNITS[name][0]] = table[name] * _UNITS[name][1]
        elif name not in ("mni_y", "mni_z", "tmin", "tmax", *_UNITS):
            columns[name] = table[name]
    return pd.DataFrame(columns)
