"""Result folders: result.json, which loads exactly; the same figures as tables for people; and the study."""

from __future__ import annotations

import contextlib
import io
import itertools
import json
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from pp_cpts.core.checks import FORMAT_VERSION, check_version, listed
from pp_cpts.core.errors import InputError, collecting_warnings, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.atomic import finish_pending
from pp_cpts.io.outputs import MATCHES_NOTHING, Output, digest_of, is_inside, numbered_names
from pp_cpts.io.reads import recording_reads
from pp_cpts.io.study.codec import Arrays, decode, encode, stored_fields
from pp_cpts.io.study.comparison_files import COMPARISON_FILES, holds_comparison_files
from pp_cpts.io.study.kinds import kind_of
from pp_cpts.io.study.layout import NET_FILE, SETTINGS_FILE, TABLES
from pp_cpts.io.study.migrations import long_run_from_parts
from pp_cpts.io.study.net_json import read_net
from pp_cpts.io.study.report_file import REPORT_FILE, is_report, is_untouched, sealed
from pp_cpts.io.study.result_tables import RUN_FILES
from pp_cpts.io.study.timeseries_files import attach_study, long_study_files, planned_end
from pp_cpts.io.study.writing import rewritten_files, study_files
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike, read_text
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.planning.comparison.result import Comparison
from pp_cpts.simulate.results.pricing import PricingResult

RESULT_FILE = "result.json"
ARRAYS_FILE = "tables.npz"  # the large tables of a long run
INPUT_FOLDER = "input"
UNFINISHED_FOLDER = "unfinished"
_SIGNS_OF_DAMAGE = (KeyError, TypeError, ValueError, IndexError, AttributeError, OSError, EOFError, BadZipFile)


def save_result(folder: PathLike, result: Any, net: Net | None = None, road: Road | None = None) -> None:
    """Write a `PricingResult`, `TimeseriesResult`, `GridResult` or `Comparison`, with its settings and versions.

    It replaces an earlier result there, at once or not at all. Other files stay, and so do those that you have changed.
    A result that was cut short does not replace a whole one, and goes into the subfolder "unfinished".

    With `net` and `road`, the study is saved too, in the subfolder "input", so that `pp-cpts report` and
    `pp-cpts run` work from the folder alone. A time series and a comparison always save the study that they ran.
    """
    store_result(Path(folder), result, net, road, refuses_foreign=True)


def store_result(
    folder: Path,
    result: Any,
    net: Net | None,
    road: Road | None,
    *,
    report: bytes | None = None,
    is_cut_short: bool = False,
    refuses_foreign: bool = False,
) -> tuple[Path, Path | None]:
    """Save a result and its report in one atomic step, and return the folder and the report's path.

    `is_cut_short` tells that a step after the run is missing. Without `refuses_foreign`, a file of the user's that is
    in the way gets the new one beside it, which suits a command that would otherwise lose its result.
    """
    kind = kind_of(result)
    is_whole = kind.is_whole(result)
    target = folder if is_whole and not is_cut_short else _place_for_part(folder)
    output = _earlier_output(target)
    files = kind.files(result)
    if report is not None:
        files[REPORT_FILE] = sealed(report)
    content, arrays = _encoded(result)
    if arrays is not None:
        files[ARRAYS_FILE] = arrays
    output.check([RESULT_FILE, *files] if refuses_foreign else [])

    study = _as_it_lies(target / INPUT_FOLDER, _study_files(result, net, road), output)
    study_folder = output.subfolder_for(INPUT_FOLDER, study) if study else None
    files |= {f"{study_folder}/{name}": file for name, file in study.items()}
    document = {
        "format_version": FORMAT_VERSION,
        "files": sorted(files),
        "study": study_folder,
        "study_digests": {name: digest_of(file) for name, file in study.items()},
        "is_whole": is_whole,
    }
    files[RESULT_FILE] = json.dumps(document | content, allow_nan=False).encode()
    places = output.save(files, fixed=[RESULT_FILE, ARRAYS_FILE])

    if study_folder not in (None, INPUT_FOLDER):
        warn(f"The study that was run is saved in {target / str(study_folder)}.")
    if target != folder:
        warn(f"{folder} keeps its whole earlier result. This one was cut short, and is saved in {target}.")
    return target, None if report is None else target / places[REPORT_FILE]


def check_result_folder(folder: Path, *, is_comparison: bool = False) -> None:
    """Refuse, before a long run, a folder in which foreign files or another command's output are in the way."""
    output = _earlier_output(folder)
    names = [RESULT_FILE, ARRAYS_FILE, REPORT_FILE]
    if is_comparison:
        names += COMPARISON_FILES
    elif (folder / INPUT_FOLDER).is_file():
        names += [*RUN_FILES, INPUT_FOLDER]
    else:
        study_names = [SETTINGS_FILE, NET_FILE, *(f"{name}.csv" for name in TABLES)]
        names += [*RUN_FILES, *(f"{INPUT_FOLDER}/{name}" for name in study_names)]
    output.check(names)
    if (folder / RESULT_FILE).is_file():
        holds_comparison = _read_document(folder)["result"].get("type") == Comparison.__name__
    elif holds_comparison_files(folder):
        holds_comparison = True
    else:
        return
    if holds_comparison != is_comparison:
        earlier = "a comparison" if holds_comparison else "the result of a run"
        new = "a comparison" if is_comparison else "a run"
        raise InputError(f"{folder} holds {earlier}, which {new} will not replace. Choose another folder.")


@explaining_memory_errors(FILE_TOO_LARGE)
def load_result(folder: PathLike) -> Any:
    """Read what `save_result`, `pp-cpts run` or `pp-cpts compare` wrote. It has every table, but no elasticities."""
    folder = Path(folder)
    document = _read_document(folder)
    try:
        result, end = _decoded(folder, document)
        kind = kind_of(result)
        long_run = kind.long_run(result)
        if long_run is not None:
            attach_study(long_run, _study_folder(folder, document) or folder / INPUT_FOLDER, end)
        return kind.migrated(result, document["format_version"], partial(_stored_net, folder))
    except _SIGNS_OF_DAMAGE as error:
        raise InputError(f"{folder / RESULT_FILE} is damaged ({error!r}). Run the study again.") from error


def _stored_net(folder: Path) -> Net | None:
    """Read the net beside a result of an earlier format. A result must open even if that net does not."""
    with collecting_warnings(), contextlib.suppress(InputError):
        return read_net(folder / INPUT_FOLDER / NET_FILE)
    return None


def saved_study_folder(folder: Path) -> Path | None:
    """Find the copy of the study that the result in this folder ran, and warn if it was changed since."""
    return _study_folder(folder, _read_document(folder))


def _study_folder(folder: Path, document: dict[str, Any]) -> Path | None:
    name = document.get("study", INPUT_FOLDER)
    if not isinstance(name, str) or not is_inside(name) or not (folder / name).is_dir():
        return None
    found = {path.name: digest_of(path.read_bytes()) for path in (folder / name).iterdir() if path.is_file()}
    changed = [file for file, digest in document.get("study_digests", {}).items() if found.get(file) != digest]
    if changed:
        warn(
            f"{listed(changed)} in {folder / name} changed after the result was saved. What is worked out from that "
            "study, such as a report or a day's audit, may not fit the result. Run it again."
        )
    return folder / name


def _study_files(result: Any, net: Net | None, road: Road | None) -> dict[str, bytes]:
    long_run = kind_of(result).long_run(result)
    if long_run is not None:
        sections = {"costs": stored_fields(result.costs)} if isinstance(result, Comparison) else {}
        return long_study_files(long_run, sections)
    if net is None and road is None:
        return {}
    if isinstance(result, PricingResult):
        check_road(road)
    return study_files(net, road, getattr(result, "settings", {}))


def _as_it_lies(folder: Path, study: dict[str, bytes], output: Output) -> dict[str, bytes]:
    """Return the folder's own files if it must stay and says the same as `study`, which then needs no second copy."""
    if not study or output.subfolder_for(folder.name, study) == folder.name or not folder.is_dir():
        return study
    if {path.name for path in folder.iterdir()} == set(study) and rewritten_files(folder) == study:
        return {name: (folder / name).read_bytes() for name in study}
    return study


def _encoded(result: Any) -> tuple[dict[str, Any], bytes | None]:
    """Return the result's entries of result.json, and for a long run the content of the file of arrays."""
    long_run = kind_of(result).long_run(result)
    if long_run is None:
        return {"result": encode(result)}, None
    arrays: Arrays = {}
    content = {"end": planned_end(long_run), "result": encode(result, arrays)}
    archive = io.BytesIO()
    np.savez_compressed(archive, **arrays)  # type: ignore[arg-type]
    return content, archive.getvalue()


def _decoded(folder: Path, document: dict[str, Any]) -> tuple[Any, str]:
    """Return the result, and the planned end of its long run if it has one."""
    has_arrays = ARRAYS_FILE in document["files"]
    with np.load(folder / ARRAYS_FILE) if has_arrays else contextlib.nullcontext({}) as arrays:
        content = decode(document["result"], arrays)
        if isinstance(content, dict):
            return long_run_from_parts(content, arrays), content["end"]
    return content, document.get("end", "")


def _read_document(folder: Path) -> dict[str, Any]:
    finish_pending(folder)
    path = folder / RESULT_FILE
    if not path.is_file():
        if holds_comparison_files(folder):
            raise InputError(f"{folder} holds only the tables of a comparison. Run `pp-cpts compare --out` again.")
        raise InputError(f"{folder} holds no {RESULT_FILE}. Give the folder that `pp-cpts run --out` wrote.")
    try:
        with recording_reads():  # a scope of its own, since a look at what a save replaces makes that no input
            document = json.loads(read_text(path))
        version = document["format_version"]
        is_sound = isinstance(document["files"], list) and isinstance(document["result"], dict)
    except (json.JSONDecodeError, KeyError, TypeError):
        is_sound = False
    if not is_sound:
        raise InputError(f"{path} is damaged, or is no result of pp_cpts. Run the study into another folder.")
    check_version(version, str(path))
    return document


def _earlier_output(folder: Path) -> Output:
    """Find the files of an earlier result. Up to format 6, no record of their digests was kept."""
    output = Output(folder, "result")
    unrecorded = []
    if (folder / RESULT_FILE).is_file():
        names = _read_document(folder)["files"]
        unrecorded += [RESULT_FILE, *(name for name in names if isinstance(name, str) and is_inside(name))]
    elif holds_comparison_files(folder):
        unrecorded += COMPARISON_FILES
    output.digests = output.digests or dict.fromkeys(unrecorded)
    # The report answers for itself, since `write_report` may have written it after the save.
    report = folder / REPORT_FILE
    if output.digests and is_report(report):
        if is_untouched(report):
            output.digests[REPORT_FILE] = digest_of(report.read_bytes())
        elif is_untouched(report) is None:
            output.digests.setdefault(REPORT_FILE, None)
        else:
            output.digests[REPORT_FILE] = MATCHES_NOTHING
    return output


def _place_for_part(folder: Path) -> Path:
    """Choose the folder for a result that was cut short: the first that holds no whole one."""
    subfolders = (folder / name for name in numbered_names(UNFINISHED_FOLDER))
    return next(place for place in itertools.chain([folder], subfolders) if not _holds_whole_result(place))


def _holds_whole_result(folder: Path) -> bool:
    finish_pending(folder)
    if (folder / RESULT_FILE).is_file():
        return bool(_read_document(folder).get("is_whole", True))
    return holds_comparison_files(folder)
