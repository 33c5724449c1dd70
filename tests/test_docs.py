"""Tutorials and the examples in the manual run, and the manual names the whole public API."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pp_cpts
from pp_cpts.networks.shapes import FAST_CHARGING

TOP = Path(__file__).parents[1]
PAGES = {path.name: path for path in [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]}
EXAMPLES = {
    name: re.findall(r"(?s)```python\n(.*?)```", path.read_text(encoding="utf-8")) for name, path in PAGES.items()
}
# What each tutorial must print.
KEY_FIGURES = {
    "01": r"converged.*all limits hold.*180\.00.*250\.00",
    "02": r"'links': 120.*Station square: bus 40",
    "03": r"At 590 per MWh the sites sell 60\.00 MWh.*sell 59\.5",
    "04": r"line 192: on 7\d.*trucks +17\d\.\d.*is reinforcement.*connection +0\.00.*7 lines of 3\.11 km",
    "05": r"bus 64 +126\d.*bus 303 +125\d",
    "06": r"366 days from 2024-01-01.*: converged.*Charging: 28,[67]\d\d.*line 192 is loaded to 12[01]",
    "07": r" 0\.0 +29\.57 +609\d.*1000\.0 +28\.8\d +597\d.*22\.\d t here, and 44\.1.*17\.\d t here, and 44\.1",
    "08": r"earns the DSO 173 more than a flat 120",
    "09": r"dilemma: True.*competitive +6,13[12].*cooperative +6,637",
    "10": r"within 0\.0\d% of finite differences.*from 14\.81 to 14\.47 MW.*converged",
    "11": r"on arrival +53\.\d+ .* 18:30.*all seek the cheapest +81\.\d+ +0\.67 .* 00:00",
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.tutorial
@pytest.mark.filterwarnings("ignore:Of 120 links, defaults gave")
@pytest.mark.parametrize("script", sorted(TOP.glob("tutorials/*.py")), ids=lambda path: path.stem)
def test_a_tutorial_runs_and_writes_what_it_says(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(f"(?s){KEY_FIGURES[script.stem[:2]]}", capsys.readouterr().out)
    assert all(Path(name).exists() for name in re.findall(r'"(out/[\w.]+)"', script.read_text(encoding="utf-8")))


def test_the_sessions_tutorial_reads_measured_sessions(shared, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(shared / "real/epfl_sessions.csv")])
    names = runpy.run_path(str(TOP / "tutorials/03_sessions.py"))
    assert (names["arrivals"] / names["arrivals"].max()).tolist() == pytest.approx(FAST_CHARGING, abs=5e-4)
    assert re.search(
        r"(?s)1,878 sessions of 32.2 kWh in 32.9 minutes.*sell 60.00 MWh.*sell 59.5", capsys.readouterr().out
    )


@pytest.mark.tutorial
@pytest.mark.filterwarnings("ignore:SimBench's year")
def test_the_year_tutorial_runs_on_real_series(shared, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(shared / "real/smard_day_ahead_2024.csv")])
    assert runpy.run_path(str(TOP / "tutorials/06_a_year.py"))["year"].converged
    assert "366 days from 2024-01-01 00:00 Europe/Berlin" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:The net's scenarios")
@pytest.mark.parametrize("page", [name for name, examples in EXAMPLES.items() if examples])
def test_a_pages_examples_run(page):
    names = {}
    exec("\n".join(EXAMPLES[page]), names)
    assert "result" not in names or names["result"].converged


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_api_page_names_everything_public():
    text = PAGES["api.md"].read_text(encoding="utf-8")
    assert [name for name in [*pp_cpts.__all__, *pp_cpts.plot.__all__] if not re.search(rf"\b{name}\b", text)] == []


def test_the_architecture_names_only_what_exists():
    paths = re.findall(r"`([\w/]+/\w*(?:\.py)?)`", PAGES["architecture.md"].read_text(encoding="utf-8"))
    known = [path.as_posix() for top in ("pp_cpts", "tests") for path in (TOP / top).rglob("*")]
    missing = [path for path in paths if not any(own.endswith(f"/{path.rstrip('/')}") for own in known)]
    assert len(paths) > 20 and set(missing) <= {"tests/io/format_N"}
