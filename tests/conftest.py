import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

import pp_cpts
from pp_cpts.core.workers import ONE_THREAD
from tests import systems

matplotlib.use("agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a worker already
    os.environ.update(ONE_THREAD | dict(os.environ))
    threadpool_limits(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The imported libraries stay, so the garbage collector need not go through them again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def paper():
    return systems.paper()


@pytest.fixture
def town():
    return systems.town()


@pytest.fixture(scope="session")
def town_result():
    return pp_cpts.run_pricing_equilibrium(*systems.town())


@pytest.fixture
def shared():
    """Public benchmark roads, which may not be redistributed."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "tntp").is_dir():
        pytest.skip("the public roads are not beside the checkout")
    return folder
