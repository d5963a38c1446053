"""From each subject's recordings to a study."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import mne
import pandas as pd

from .._base.checks import check_option, check_type, name_list
from .._base.logging import caught_warnings, in_one_line, progress, warn
from .._base.typing import Json, PathLike
from .._data.files.tables import ID, plain, read_table, subject_label, with_numbers
from .._localize.data import Source
from .._localize.inputs import ForwardSource, GivenHead, prepare_inputs
from .._localize.noise import NoiseSource
from .._localize.options import Options
from ..exceptions import IgnoredWarning
from .study import Study
from .subject import Subject, merged

_Value = TypeVar("_Value")
# The arguments of localize that say how the data and the head are prepared.
_OPTIONS = """montage conditions band ch_types bads trust_types average_reference window
baseline reject stim_channel trigger_mask trigger_edges ongoing rank max_rank source_error
mindist measure frequencies tmin tmax atlas""".split()


def _own(name: str, given: _Value | Mapping[str, _Value]) -> _Value | None:
    """Give a subject's own value. MNE's forwards and covariances are dicts too."""
    if isinstance(given, mne.Forward | mne.Covariance) or not isinstance(
        given, Mapping
    ):
        return given  # type: ignore[return-value]
    return given.get(name)


def _recordings(given: Source | Sequence[Source]) -> list[Source]:
    """List a subject's recordings. A list of averages is one."""
    if not isinstance(given, list | tuple):
        return [given]
    return (
        [list(given)] if all(isinstance(e, mne.Evoked) for e in given) else list(given)
    )


def _by_subject(table: pd.DataFrame) -> pd.DataFrame:
    """Put the subjects' names in the index. The numbers of rows are no such names."""
    columns = {plain(str(name)): name for name in table}
    if keys := [columns[key] for key in (*ID, "id", "participant") if key in columns]:
        return table.dropna(subset=keys[0]).set_index(keys[0])
    if table.index.name is None and pd.api.types.is_integer_dtype(table.index):
        raise ValueError(
            f"The table does not say whose each row is. Give it a column {ID[0]!r}, or "
            "make the subjects' names its index."
        )
    return table


def subjects_table(
    table: pd.DataFrame | PathLike | None, names: list[str]
) -> pd.DataFrame:
    """Give a row for each subject, whether either has "sub-" before its name or not."""
    check_type(
        "table", table, pd.DataFrame | str | Path | None, "a DataFrame or a path"
    )
    if table is None:
        return pd.DataFrame(index=names)
    if isinstance(table, str | os.PathLike):
        rows = read_table(Path(table).expanduser(), ID)
    else:
        rows = with_numbers(_by_subject(table))
    # pandas makes floats of whole numbers once a column has an empty cell.
    rows = rows.rename(index=lambda name: subject_label(str(name).removesuffix(".0")))
    labels = [subject_label(name) for name in names]
    if len(twice := rows.index[rows.index.duplicated()]):
        raise ValueError(f"The table has rows for {twice[0]} that differ.")
    if len(set(labels)) < len(labels):
        raise ValueError(f"The table cannot tell all of {name_list(names, 50)} apart.")
    if not rows.index.isin(labels).any():
        raise ValueError(
            f"The table needs one row for each subject, such as {names[0]!r}, in its index "
            f"or in a column {ID[0]!r}."
        )
    return rows.reindex(labels).set_axis(names)


def prepare_study(
    recordings: Mapping[str, Source | Sequence[Source]],
    forward: ForwardSource | Mapping[str, ForwardSource] = None,
    noise_cov: NoiseSource | Mapping[str, NoiseSource] = None,
    *,
    table: pd.DataFrame | PathLike | None = None,
    subject_folders: Mapping[str, PathLike] | None = None,
    **options: object,
) -> Study:
    """Prepare a group's responses for tests on fsaverage, as ``mne-peb study`` does.

    Each recording is prepared as :func:`localize` would. A subject that fails is named in a
    warning and left out.

    Parameters
    ----------
    recordings : dict
        By subject: a path, a Raw, Epochs or a list of Evoked; or a list of those.
    forward, noise_cov
        As for :func:`localize`, for all subjects or in a dict by name. Without a forward a
        subject gets the template, and those with the same sensors share it.
    table : pandas.DataFrame | path-like | None
        The subjects' factors and covariates. Their names are its index, or its column
        ``participant_id`` or ``subject``.
    subject_folders : dict | None
        The FreeSurfer folder of each subject who has an own anatomy.
    **options
        Those of :func:`localize` that prepare the data, such as ``montage``,
        ``conditions``, ``baseline``, ``band`` and ``atlas``. With ``measure="induced"`` or
        ``frequencies`` the study is of that power, within ``tmin`` and ``tmax``.

    Returns
    -------
    study : Study
        Ready for :meth:`Study.test`.

    See Also
    --------
    mne_peb.cluster_test : Test maps of strength or of power.

    Examples
    --------
    >>> study = mne_peb.prepare_study({"01": evoked}, forward, noise_cov)
    >>> list(study.regions(tmin=0.07, tmax=0.11))
    ['subject', 'condition', 'region', 'amplitude', 'peak', 'latency']
    """
    check_type("recordings", recordings, Mapping, "a dict by the subject's name")
    if not recordings:
        raise ValueError("recordings is empty.")
    for name in options:
        check_option("A keyword", name, _OPTIONS)
    shared: Json = dict(options)
    if not Options(**shared).fits_patterns and {"tmin", "tmax"} & set(shared):
        raise ValueError("For responses, give tmin and tmax to the study's methods.")
    for label, given in dict(
        forward=forward, noise_cov=noise_cov, subject_folders=subject_folders
    ).items():
        for name in given if type(given) is dict else ():
            check_option(f"A key of {label}", name, list(recordings))
    factors = subjects_table(table, list(map(str, recordings)))

    def prepared(name: str, source: Source) -> Subject:
        own = Options(subject_folder=(subject_folders or {}).get(name), **shared)
        head = GivenHead.read(_own(name, forward), None)
        cov = _own(name, noise_cov)
        inputs = prepare_inputs(source, head, cov, own, shares_template=True)
        return Subject.of(inputs)

    subjects, errors = {}, {}
    warned: dict[tuple[str, type[Warning]], list[str]] = defaultdict(list)
    for name in progress(recordings, "Preparing subjects", len(recordings)):
        try:
            with caught_warnings() as caught:
                parts = [prepared(name, each) for each in _recordings(recordings[name])]
                subjects[str(name)] = merged(parts)
        except (ValueError, TypeError, OSError, RuntimeError) as error:
            errors[str(name)] = error
        for key in dict.fromkeys((str(each), type(each)) for each in caught):
            warned[key].append(str(name))
    for (text, category), names in warned.items():
        warn(f"{name_list(names, 50)}: {text}", category)
    if not subjects:
        raise next(iter(errors.values()))
    failed = {name: in_one_line(error) for name, error in errors.items()}
    for name, text in failed.items():
        warn(f"Left out {name}: {text}", IgnoredWarning)
    return Study(subjects, factors, failed)
