import h5py
import numpy as np
import pytest

import pp_cpts


def omx(path, matrices, lookups):
    with h5py.File(path, "w") as file:
        for group, datasets in (("data", matrices), ("lookup", lookups)):
            for name, values in datasets.items():
                file.create_dataset(f"{group}/{name}", data=values, compression="gzip")
    return path


def test_zones_go_by_the_lookup_and_not_by_position(tmp_path):
    path = omx(tmp_path / "am.omx", {"car": [[0, 10.0], [30, 0]]}, {"taz": [205, 17]})
    assert pp_cpts.read_omx(path, ev_share=0.1).to_numpy().tolist() == [[205, 17, 9, 1], [17, 205, 27, 3]]


def test_several_matrices_or_lookups_must_be_named(tmp_path):
    matrices = {"car": np.ones((2, 2)), "truck": [[0, 4.0], [0, 0]]}
    path = omx(tmp_path / "am.omx", matrices, {"NO": [1, 2], "code": np.array([b"north", b"south"])})
    with pytest.raises(pp_cpts.InputError, match="'car'.*'truck'.*Name one as matrix"):
        pp_cpts.read_omx(path)
    with pytest.raises(pp_cpts.InputError, match="Name one as lookup"):
        pp_cpts.read_omx(path, "truck")
    assert pp_cpts.read_omx(path, "truck", lookup="code").to_numpy().tolist() == [["north", "south", 4, 0]]


@pytest.mark.parametrize(
    ("matrix", "zones", "message"),
    [([[0, -1.0], [0, 0]], [1, 2], "-1 trips from 1 to 2"), (np.ones((2, 2)), [4, 4], "repeats 4")],
)
def test_bad_cells_and_lookups_are_refused(tmp_path, matrix, zones, message):
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.read_omx(omx(tmp_path / "am.omx", {"car": matrix}, {"NO": zones}))


def test_a_file_of_visum(shared):
    with h5py.File(shared / "real/visum_skims.omx") as file:
        name = next(iter(file["data"]))
        cells, zones = file["data"][name][:], file["lookup/NO"][:]
    with pytest.warns(pp_cpts.CptsWarning, match="skim|within a zone"):
        trips = pp_cpts.read_omx(shared / "real/visum_skims.omx", name)
    assert trips.set_index(["origin", "destination"])["gv_vph"][zones[400], zones[7]] == cells[400, 7]
    assert trips["gv_vph"].sum() == pytest.approx(cells.sum() - cells.trace())


@pytest.mark.parametrize("dim", ["row", np.array([b"col"]), 0, [1]], ids=str)
def test_the_lookup_asked_for_is_taken_whatever_its_dim(tmp_path, dim):
    path = omx(tmp_path / "am.omx", {"car": [[0, 10.0], [0, 0]]}, {"taz": [205, 17], "district": [1, 2]})
    with h5py.File(path, "r+") as file:
        file["lookup/taz"].attrs["DIM"] = dim
    assert pp_cpts.read_omx(path, lookup="taz").to_numpy().tolist() == [[205, 17, 10, 0]]


@pytest.mark.parametrize(("kind", "mark"), [("f4", 1e20), ("f8", np.float32(1e20)), ("f4", "1e20")])
def test_the_mark_for_missing_cells_counts_in_any_precision(tmp_path, kind, mark):
    path = omx(tmp_path / "am.omx", {"car": np.array([[0, 10.0], [1e20, 0]], kind)}, {"taz": [1, 2]})
    with h5py.File(path, "r+") as file:
        file["data/car"].attrs["NA"] = mark
    with pytest.warns(pp_cpts.CptsWarning, match="1 cell without a value"):
        assert pp_cpts.read_omx(path)["gv_vph"].tolist() == [10]
