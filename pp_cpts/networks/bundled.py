"""The cases that ship as study folders."""

from __future__ import annotations

from pathlib import Path

from pp_cpts.io.study.folder import load_study
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road


def bundled_folder(name: str) -> Path:
    """Find a case's folder. In a wheel it lies inside this package, and in a checkout at the top level."""
    here = Path(__file__).parent
    in_wheel = here / "data" / name
    return in_wheel if in_wheel.is_dir() else here.parents[1] / "networks" / name


def nguyen_dupuis_case18() -> tuple[Net, Road]:
    """Load the test system of Lu et al. (2024): the Nguyen-Dupuis road and two copies of MATPOWER's case18.

    The paper prints only part of its inputs. The rest is reconstructed, and is not the authors' data.
    Bus n of feeder f has the index 100 f + n.
    """
    return load_study(bundled_folder("nguyen_dupuis_case18"))
