"""A fault at each file operation of a save, and then each loader."""

import contextlib
import dataclasses
import io
import itertools
import os
import shutil

import pytest

import pp_cpts
from pp_cpts.cli import saving
from pp_cpts.io import atomic
from pp_cpts.io.study import report_file, results
from tests import systems
from tests.io.study.test_results import street_comparison

OPERATIONS = [(os, name) for name in ("mkdir", "rename", "replace", "unlink", "rmdir", "fsync", "listdir", "scandir")]
OLD = {"result.json": b"old", "cycle.csv": b"old", "input/study.toml": b"old", "input/links.csv": b"old"}
NEW = {"result.json": b"new", "draw_mw.csv": b"new", "input/study.toml": b"new", "input/links.csv": b"new"}


class Killed(BaseException):
    pass


def break_at(patch, first, kind):
    """The operation of this number fails. Unless it does so only "once", so do all that follow."""
    count, hits = itertools.count(), []

    def guarded(operation):
        def call(*arguments, **options):
            if (number := next(count)) == first or (number > first and kind != "once"):
                hits.append(number)
                raise Killed if kind == "kill" else PermissionError(13, "locked")
            return operation(*arguments, **options)

        return call

    for module, name in [*OPERATIONS, (io, "open")]:
        patch.setattr(module, name, guarded(getattr(module, name)))
    return hits


def state(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path.as_posix(): (folder / path).read_bytes() for path in paths if ".pp_cpts" not in str(path)}


@pytest.mark.parametrize("kind", ["once", "from then on", "kill"])
@pytest.mark.parametrize("next_loader", ["", "input"])
def test_every_fault_leaves_the_whole_old_or_new_state_and_says_which(tmp_path, kind, next_loader):
    seen = set()
    for first in itertools.count():
        atomic.write_folder(folder := tmp_path / str(first), OLD, [])
        allowed = [NEW]
        with pytest.MonkeyPatch.context() as patch:
            hits = break_at(patch, first, kind)
            try:
                atomic.write_folder(folder, NEW, OLD)
            except pp_cpts.InputError as error:
                allowed = [OLD] if "unchanged" in str(error) else [NEW]
            except Killed:
                allowed = [OLD, NEW]
        atomic.finish_pending(folder / next_loader)
        assert state(folder) in allowed, first
        seen.add(state(folder)["result.json"])
        atomic.write_folder(folder, OLD, OLD | NEW)
        assert state(folder) == OLD
        if not hits:
            break
    assert seen == {b"old", b"new"} and first > 30


@pytest.mark.parametrize("first", range(0, 12, 3))
def test_a_fault_while_a_broken_save_is_finished_loses_nothing(tmp_path, first):
    atomic.write_folder(tmp_path, OLD, [])
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(atomic, "_move_in", lambda *arguments: (_ for _ in ()).throw(Killed))
        atomic.write_folder(tmp_path, NEW, OLD)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(pp_cpts.InputError, match="broke off"):
        break_at(patch, first, "from then on")
        atomic.finish_pending(tmp_path)
    atomic.finish_pending(tmp_path)
    assert state(tmp_path) == NEW


@pytest.mark.parametrize("n_moves", [1, 20, 23, 30])
def test_the_study_within_a_result_opens_whole_after_a_kill(tmp_path, town_result, paper, n_moves):
    pp_cpts.save_result(tmp_path / "first", town_result, *systems.town())
    shutil.copytree(tmp_path / "first", tmp_path / "results")
    replace, count = os.replace, itertools.count()

    def dying(*paths):
        if next(count) >= n_moves:
            raise Killed
        replace(*paths)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(os, "replace", dying)
        pp_cpts.save_result(tmp_path / "results", town_result, *paper)
    net, road = pp_cpts.load_study(tmp_path / "results" / "input")
    assert (len(net.evcs), len(road), len(net.bus)) == (4, 13, len(paper[0].bus))


@pytest.fixture
def quick_saves(monkeypatch):
    """Small files stand in for a comparison's large ones, so that the whole command can be broken at each step."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(results, "_encoded", lambda result: ({"result": {"runtime_s": result.runtime_s}}, b"arrays"))
    monkeypatch.setattr(results, "_study_files", lambda result, *study: {"study.toml": b"%d" % result.runtime_s})
    monkeypatch.setattr(pp_cpts.Comparison, "summary", lambda result: f"run {result.runtime_s}")
    monkeypatch.setattr(saving, "_report_page", lambda net, road, result, _: page(result.runtime_s))


def page(number):
    return b'<meta name="generator" content="pp_cpts"> %d' % number


@pytest.mark.parametrize("kind", ["once", "from then on", "kill"])
def test_every_fault_leaves_a_whole_comparison_with_its_own_report(tmp_path, quick_saves, kind):
    def save(folder, number):
        comparison = dataclasses.replace(street_comparison(), runtime_s=number, details={})
        saving.print_and_save(folder, comparison, None, None, with_report=True)

    for number in (1, 2):
        save(tmp_path / f"run {number}", number)
    old, new = state(tmp_path / "run 1"), state(tmp_path / "run 2")
    assert old.keys() >= {"report.html", "decision.txt", "result.json"} and old["report.html"] != new["report.html"]
    outcomes = set()
    for first in itertools.count():
        folder = shutil.copytree(tmp_path / "run 1", tmp_path / str(first))
        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(pp_cpts.InputError, OSError, Killed):
            hits = break_at(patch, first, kind)
            save(folder, 2)
        atomic.finish_pending(folder)
        whole = {name: content for name, content in state(folder).items() if not name.startswith("unfinished/")}
        assert whole in (old, new), first
        if kind == "once" and whole == old:  # the computed result is not lost either
            assert (folder / "unfinished/result.json").read_bytes().endswith(b'{"runtime_s": 2}}'), first
        outcomes.add(whole["report.html"])
        if not hits:
            break
    assert len(outcomes) == 2 and first > 50


@pytest.mark.parametrize("kind", ["once", "from then on", "kill"])
def test_every_fault_leaves_the_old_or_the_new_report(tmp_path, kind):
    path = tmp_path / "report.html"
    for first in itertools.count():
        report_file.save_report(path, page(1))
        allowed = [page(2)]
        with pytest.MonkeyPatch.context() as patch:
            hits = break_at(patch, first, kind)
            try:
                report_file.save_report(path, page(2))
            except (pp_cpts.InputError, OSError):
                allowed = [page(1)]
            except Killed:
                allowed = [page(1), page(2)]
        assert path.read_bytes() in map(report_file.sealed, allowed), first
        if not hits:
            break
    assert first > 4
