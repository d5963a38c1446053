"""The ``mne-peb`` command."""

import argparse
import atexit
import dataclasses
import gc
import logging
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._localize.flags import SharedOptions, flag_of
from ._settings import Settings, StudySettings

_FILES = {
    "trans": "head-to-MRI transform",
    "src": "source space",
    "bem": "BEM surfaces or solution",
    "forward": "forward solution, in place of --trans, --src and --bem",
    "cov": "noise covariance or empty-room recording (default: the baseline, or "
    "white noise for continuous data)",
    "surf": "the subject's FreeSurfer surf folder, for --anatomy, --morph, MNI "
    "coordinates and regions",
    "talairach": "the subject's talairach.xfm, for MNI coordinates",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mne-peb: error: {message} (see {self.prog} --help)\n")


def _add_command(
    commands: "argparse._SubParsersAction[_Parser]",
    name: str,
    text: str,
    handler: Callable[[argparse.Namespace], Path | None],
) -> _Parser:
    parser = commands.add_parser(name, help=text, description=text)
    parser.add_argument("--out", required=True, metavar="DIR", help="output folder")
    parser.set_defaults(handler=handler)
    return parser


def _add_settings(
    parser: _Parser, cls: type[Settings], texts: dict[str, str] | None = None
) -> None:
    """Add a flag for each setting. ``texts`` replace the help of some."""
    group = parser.add_argument_group("settings")
    # A command's own flags come before those that it shares with localize.
    shared = SharedOptions.__dataclass_fields__
    for field in sorted(dataclasses.fields(cls), key=lambda each: each.name in shared):
        options: dict[str, Any] = dict(
            field.metadata["flag"], default=argparse.SUPPRESS
        )
        options["help"] = (texts or {}).get(field.name, options["help"])
        group.add_argument(flag_of(field.name), **options)


def _given_settings(
    arguments: argparse.Namespace, cls: type[Settings]
) -> dict[str, Any]:
    names = {field.name for field in dataclasses.fields(cls)}
    return {name: value for name, value in vars(arguments).items() if name in names}


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mne-peb", description="Bayesian MEG/EEG source imaging.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = _add_command(commands, "demo", "Simulate and analyse, offline.", _demo)
    run = _add_command(commands, "run", "Analyse one recording.", _run)
    run.add_argument("recording", help="raw, epochs or evoked data that MNE can read")
    for name, text in _FILES.items():
        run.add_argument(f"--{name}", metavar="FILE", help=text)
    run.add_argument(
        "--answer-only",
        action="store_true",
        help="write only the report and its tables, and no source estimates or fits",
    )
    _add_settings(run, Settings)
    bids = _add_command(
        commands,
        "bids",
        "Analyse MNE-BIDS-Pipeline's output; run it again to resume.",
        _bids,
    )
    bids.add_argument(
        "root", metavar="DERIVATIVES_ROOT", help="MNE-BIDS-Pipeline's output"
    )
    study = _add_command(
        commands,
        "study",
        "Analyse a folder of subjects; run it again to resume.",
        _study,
    )
    study.add_argument(
        "inputs",
        nargs="+",
        metavar="FOLDER_OR_FILE",
        help="averages, epochs or raw data",
    )
    # The flags that a command refuses, with its reason, are not in its help.
    of_bids = dict(white_noise=argparse.SUPPRESS)
    of_study = dict.fromkeys(["sessions", "tasks", "data", *of_bids], argparse.SUPPRESS)
    of_study["noise_cov"] = "auto (default), or none for white noise"
    for command, texts in (bids, of_bids), (study, of_study):
        command.add_argument(
            "--config", metavar="FILE", help="settings as TOML; flags override them"
        )
        command.add_argument(
            "--dry-run", action="store_true", help="only list the work"
        )
        _add_settings(command, StudySettings, texts)
    for command in demo, run:
        command.add_argument(
            "--overwrite", action="store_true", help="replace an earlier run's results"
        )
    return parser


def _demo(arguments: argparse.Namespace) -> Path:
    from ._demo import demo

    return demo(arguments.out, overwrite=arguments.overwrite)


def _run(arguments: argparse.Namespace) -> Path:
    from ._files import Files
    from ._runner import run

    files = Files(arguments.recording, **{n: getattr(arguments, n) for n in _FILES})
    settings = Settings(**_given_settings(arguments, Settings))
    return run(
        files,
        arguments.out,
        settings,
        overwrite=arguments.overwrite,
        answer_only=arguments.answer_only,
    )


def _bids(arguments: argparse.Namespace) -> Path | None:
    from ._study.run import run_study

    return _run_group(partial(run_study, arguments.root), arguments)


def _study(arguments: argparse.Namespace) -> Path | None:
    from ._study.run import run_folder

    return _run_group(partial(run_folder, arguments.inputs), arguments)


def _run_group(run: Callable[..., Any], arguments: argparse.Namespace) -> Path | None:
    given = _given_settings(arguments, StudySettings)
    settings = (
        StudySettings.from_toml(arguments.config, **given)
        if arguments.config
        else StudySettings(**given)
    )
    table = run(arguments.out, settings, dry_run=arguments.dry_run)
    if arguments.dry_run:
        for _, row in table.iterrows():
            details = row.drop("name").dropna().items()
            lines = [f"{key}: {text}" for key, text in details if text]
            _say("\n  ".join([row["name"], *lines]))
        return None
    report = Path(arguments.out) / "group" / "group_report.html"
    failed = table[table["error"] != ""]
    for _, row in failed.iterrows():
        print(f"{row['name']}: {row['error']}", file=sys.stderr)
    if len(failed):
        raise RuntimeError(
            f"{len(failed)} of {len(table)} recordings failed. See {report}."
        )
    return report


def _say(text: object) -> None:
    """Print, also if the reader has gone, as ``head`` does. The work then goes on."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    arguments = _make_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "agg")  # figures go to the report, not a window
    # Looking for garbage among the libraries' objects would be a tenth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    logging.raiseExceptions = False  # such as that of a log whose reader has gone
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: _say(f"Warning: {text}")
            report = arguments.handler(arguments)
    except KeyboardInterrupt:
        print("mne-peb: interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("MNE_PEB_TRACEBACK"):
            raise
        from ._errors import one_line

        print(f"mne-peb: error: {one_line(error)}", file=sys.stderr)
        return 1
    if report:
        _say(f"Report: {report}")
    return 0
