"""No command and no save costs the user a file, or a whole earlier result."""

import dataclasses
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.io.study.net_json import net_bytes
from pp_cpts.io.study.results import saved_study_folder
from pp_cpts.report import html
from tests import systems
from tests.cli.test_cli import call
from tests.io.study.test_results import DAY, crowded_street, street_comparison
from tests.io.study.test_study import contents, edit

STORED = Path(__file__).parents[1] / "io"
QUICK = ["--no-report", "--no-risk"]


@pytest.fixture
def study(tmp_path, town):
    pp_cpts.save_study(tmp_path / "study", *town, {"tariff": 100, "effort": 0})
    return tmp_path / "study"


@pytest.fixture
def out(tmp_path, study):
    assert call("run", study, "--out", tmp_path / "out", *QUICK)[0] == 0
    return tmp_path / "out"


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """Run the command into the folder "decision", with a comparison that is computed once."""
    pp_cpts.save_study(tmp_path / "street", crowded_street(), None, {"tariff": 90})
    whole = street_comparison()

    def run(*flags, **changes):
        monkeypatch.setattr(pp_cpts, "compare_remedies", lambda *_, **__: dataclasses.replace(whole, **changes))
        return call("compare", tmp_path / "street", "--out", tmp_path / "decision", *flags)

    return run


def append(path, text):
    path.write_bytes(path.read_bytes() + text)
    return path.read_bytes()


def text_of(report):
    """Leave out the picture and the digest, which hold the time at which the picture was drawn."""
    return re.sub(r"(base64,|sha256 )[\w+/=]+", "", report.read_text("utf-8"))


def stays(before, folder):
    return before.items() <= contents(folder).items()


def test_a_sheet_that_a_comparison_read_from_its_own_folder_stays(compare, tmp_path):
    assert compare(details={"time_of_use": systems.NIGHT})[0] == 0
    sheet = tmp_path / "decision/time_of_use.toml"
    before = sheet.read_bytes()
    code, output = compare("--tariff", sheet)
    assert code == 0 and "since this run read it" in output and sheet.read_bytes() == before
    code, output = compare("--tariff", sheet, details={"time_of_use": pp_cpts.Tariff(7)})
    assert "The new one is time_of_use.new.toml" in output and sheet.read_bytes() == before
    assert "7" in sheet.with_suffix(".new.toml").read_text()


def test_an_interrupted_comparison_goes_beside_the_whole_one(compare, tmp_path):
    compare()
    folder = tmp_path / "decision"
    before = contents(folder)
    code, output = compare(is_finished=False, converged=False, details={})
    assert code == 3 and "keeps its whole earlier result" in output and stays(before, folder)
    assert not pp_cpts.load_result(folder / "unfinished").is_finished


def test_the_report_of_a_saved_comparison_is_written_again(compare, tmp_path):
    compare()
    report = tmp_path / "decision/report.html"
    first = text_of(report)
    report.unlink()
    assert call("report", tmp_path / "decision")[0] == 0
    assert text_of(report) == first and "The answer" in first
    code, output = call("run", tmp_path / "decision/input", "--out", tmp_path / "decision")
    assert code == 2 and "holds a comparison" in output


def test_an_edited_table_stays_through_every_later_run(study, out):
    mine = append(out / "tariff.csv", b"my sum\n")
    for tariff in (110, 120):
        code, output = call("run", study, "--out", out, "--tariff", tariff, *QUICK)
        assert code == 0 and "tariff.csv stays as it is, since it was changed" in output
        assert (out / "tariff.csv").read_bytes() == mine
        assert set(pd.read_csv(out / "tariff.new.csv")["mall"]) == {tariff}
    (out / "tariff.csv").unlink()
    assert "Warning" not in call("run", study, "--out", out, *QUICK)[1]
    assert not (out / "tariff.new.csv").exists()


def test_a_run_of_the_saved_input_into_its_own_folder_leaves_that_input_whole(out):
    before = contents(out / "input")
    code, output = call("run", out / "input", "--out", out, "--tariff", 110, *QUICK)
    assert code == 0 and "input.new" in output and contents(out / "input") == before
    assert pp_cpts.load_study_options(out / "input.new")["tariff"] == 110
    code, output = call("run", out / "input", "--out", out, *QUICK)
    assert code == 0 and contents(out / "input") == before
    assert pp_cpts.load_result(out).settings["tariff"] == 100


def test_an_edited_input_that_is_run_in_place_is_the_new_results_study(study, out):
    edit(out / "input/links.csv", "west,north,6", "west,north,9")
    before = contents(out / "input")
    code, output = call("run", out / "input", "--out", out, *QUICK)
    assert code == 0 and "Warning" not in output and not (out / "input.new").exists()
    assert saved_study_folder(out) == out / "input"  # and without a warning that it may not fit
    call("run", study, "--out", out, *QUICK)
    assert contents(out / "input") == before


def test_an_edited_input_stays_whole_and_a_report_says_that_it_may_not_fit(study, out, town_result):
    edit(out / "input/study.toml", "tariff = 100", "tariff = 105")
    before = contents(out / "input")
    assert "changed after the result was saved" in call("report", out)[1]
    assert call("run", study, "--out", out, *QUICK)[0] == 0
    assert "Warning" not in call("report", out)[1]  # which reads input.new
    with pytest.warns(pp_cpts.CptsWarning, match="input stays as it is"):
        pp_cpts.save_result(out, town_result)
    assert contents(out / "input") == before and not (out / "input.new").exists()


def test_an_edited_report_stays(study, out):
    assert call("report", out)[0] == 0
    edit(out / "report.html", "</body>", "<p>My remark</p></body>")
    mine = (out / "report.html").read_bytes()
    code, output = call("report", out)
    assert code == 2 and "was changed" in output
    code, output = call("run", study, "--out", out, "--no-risk")
    assert code == 0 and f"Report: {out / 'report.new.html'}" in output
    assert (out / "report.html").read_bytes() == mine


def test_a_report_without_a_digest_is_kept_under_another_name(tmp_path, town, town_result):
    old = b'<meta name="generator" content="pp_cpts 0.1.0"> with my remark'
    (tmp_path / "page.html").write_bytes(old)
    with pytest.warns(pp_cpts.CptsWarning, match="page.earlier.html"):
        pp_cpts.write_report(tmp_path / "page.html", *town, town_result, compare=False)
    assert (tmp_path / "page.earlier.html").read_bytes() == old


@pytest.mark.parametrize(
    ("failure", "exit_code"), [(pp_cpts.SolverError("no flat tariff"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_report_that_cannot_be_made_costs_no_result(study, tmp_path, monkeypatch, failure, exit_code):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(html, "render_report", fail)
    out = tmp_path / "out"
    for tariff in (110, 120):
        code, output = call("run", study, "--out", out, "--tariff", tariff, "--no-risk")
        assert code == exit_code and "without its report" in output
    assert [pp_cpts.load_result(folder).settings["tariff"] for folder in (out, out / "unfinished")] == [110, 120]


def test_a_stopped_run_goes_beside_the_whole_one(study, out):
    before = contents(out)
    code, _ = call("run", study, "--out", out, "--tariff", "optimal", "--time-limit", 1e-6, *QUICK)
    assert code == 3 and stays(before, out)
    assert pp_cpts.load_result(out / "unfinished").status == "stopped"


def test_a_result_without_digests_moves_aside_once(tmp_path, town, town_result):
    folder = shutil.copytree(STORED / "format_6", tmp_path / "out", ignore=shutil.ignore_patterns("days"))
    (folder / "price.csv").write_text("my sums")
    before = contents(folder)
    with pytest.warns(pp_cpts.CptsWarning, match="moved to"):
        pp_cpts.save_result(folder, town_result, *town)
    assert contents(folder / "earlier") == before
    pp_cpts.save_result(folder, town_result, *town)
    assert not (folder / "earlier2").exists()


def test_saving_a_study_keeps_the_files_that_were_edited(study, town):
    mine = {
        "links.csv": append(study / "links.csv", b"# checked\n"),
        "study.toml": append(study / "study.toml", b"# a"),
    }
    town[1].edges["west", "north"]["free_flow_min"] = 9
    with pytest.warns(pp_cpts.CptsWarning, match="links.csv"):
        pp_cpts.save_study(study, *town)
    assert {str(name): content for name, content in contents(study / "earlier").items()} == mine


def test_a_study_that_is_loaded_and_saved_keeps_its_comments_in_a_copy(study):
    mine = append(study / "links.csv", b"# checked\n")
    pp_cpts.save_study(study, *pp_cpts.load_study(study))
    assert (study / "earlier/links.csv").read_bytes() == mine


def test_a_run_into_its_studys_folder_leaves_the_study(study):
    before = contents(study)
    for _ in range(2):
        assert call("run", study, "--out", study, *QUICK)[0] == 0
    assert stays(before, study)


def test_a_record_cannot_point_outside_its_folder(out, tmp_path, town_result):
    shutil.copy(out / "price.csv", tmp_path / "price.csv")
    edit(out / ".pp_cpts_result.sha256", "  price.csv", "  ../price.csv")
    (out / "price.csv").unlink()
    pp_cpts.save_result(out, town_result)
    assert (tmp_path / "price.csv").exists()


def test_an_edited_table_of_a_sweep_stays(study, tmp_path):
    (tmp_path / "variants.toml").write_text("[combine]\ntariff = [100]\n")
    arguments = ["sweep", study, tmp_path / "variants.toml", "--out", tmp_path / "out"]
    assert call(*arguments)[0] == 0
    mine = append(tmp_path / "out/sweep.csv", b"my sum\n")
    code, output = call(*arguments)
    assert code == 0 and "sweep.new.csv" in output and (tmp_path / "out/sweep.csv").read_bytes() == mine


def long_runs():
    town, road = systems.town()
    pp_cpts.set_profile(town, "ext_grid", "price_per_mwh", pd.Series([50, 70], ["0:00", "12:00"]))
    pp_cpts.set_profile(town, "load", "scaling", None)
    pp_cpts.update_demand(road, profile=pd.Series([0.7, 1], ["0:00", "12:00"]), period_h=12)
    times = pd.date_range("2024-06-10", periods=2, freq="12h", tz="Europe/Berlin")
    return {
        "wallboxes": (crowded_street(), None, systems.NIGHT, {"period_h": 0.5, "seed": 3}),
        "net alone": (systems.street(), None, None, {}),
        "table": (town, road, pd.DataFrame({"mall": [90.0, 110], "depot": [95.0, 105]}, times), {}),
    }


@pytest.mark.parametrize("name", ["wallboxes", "net alone", "table"])
def test_the_saved_input_of_a_long_run_gives_that_run_again(tmp_path, name):
    net, road, tariff, options = long_runs()[name]
    with collecting_warnings():
        first = pp_cpts.run_timeseries(net, road, tariff, **DAY, **options)
    pp_cpts.save_result(tmp_path / "first", first)
    assert call("check", tmp_path / "first/input")[0] == 0
    (tmp_path / "first/figures.csv").unlink()
    code, output = call("run", tmp_path / "first/input", "--out", tmp_path / "first", *QUICK)
    assert code == 0 and "Warning" not in output and (tmp_path / "first/figures.csv").exists(), output
    again = pp_cpts.load_result(tmp_path / "first")
    pd.testing.assert_series_equal(again.figures, first.figures)
    assert again.time.equals(first.time) and again.settings["seed"] == first.settings["seed"]


@pytest.mark.parametrize("name", ["", 'name = "homes"\n'])
def test_the_studys_wallboxes_replace_those_of_a_reinforced_net(tmp_path, name):
    pp_cpts.save_study(tmp_path, systems.street(), systems.town()[1])
    append(tmp_path / "study.toml", f'[[wallboxes]]\n{name}sessions = "home"\nbuses = [2, 3, 3]\n'.encode())
    net, _ = pp_cpts.load_study(tmp_path)
    (tmp_path / "net.json").write_bytes(net_bytes(net))
    with collecting_warnings() as notes:
        again, _ = pp_cpts.load_study(tmp_path)
    assert any("has wallboxes of its own" in note for note in notes)
    assert again.wallboxes["count"].tolist() == [3] and again.load["wallbox_count"].sum() == 3
    assert again.load.index.equals(net.load.index)
