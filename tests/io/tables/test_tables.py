import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_cpts
from pp_cpts.io.study.road_tables import TRIPS
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.sheets import Dialect, Schema, Sheet, table_bytes

CLEAN = "origin,destination,gv_vph,ev_vph\n7,Köln,1200.5,2.125\n8,7,3,0\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [[7, "Köln", 1200.5, 2.125], [8, 7, 3, 0]]


def read(tmp_path, content, dialect=None):
    (tmp_path / "trips.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Sheet(tmp_path / "trips.csv", dialect).table(TRIPS).to_numpy().tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").replace("gv_vph", "GV vph").replace("origin", "ORIGIN"),
        CLEAN.replace("\n", ",,\n\n,,,\n"),
        CLEAN.replace("\n7,", '\n"7",').replace(",7,", ",7.0,"),
        CLEAN.replace("1200.5", '"1,200.5"'),
        "Trips, morning peak\n\n" + CLEAN,
        GERMAN.replace("\n", "\r\n").encode("cp1252"),
        GERMAN.replace("1200", "1.200").replace(";7;", ";7,0;"),
        GERMAN.replace("1200", "1\u00a0200"),
        "sep=;\nFahrten, Stand 2026;;;\n" + GERMAN,
    ],
)
def test_files_as_people_save_them_read_like_a_clean_one(tmp_path, content):
    assert read(tmp_path, content) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GERMAN.replace("1200,5", "1200"), "row 2, column ev_vph: '2,125' may mean 2.125 or 2125"),
        (CLEAN.replace("ev_vph", "ev_vhp"), "row 1, column 4: 'ev_vhp' is not a known column. Did you mean 'ev_vph'"),
        (CLEAN.replace("1200.5", "12 cars"), "row 2, column gv_vph: '12 cars' is not a number"),
        (CLEAN.replace("2.125", "2,125"), "row 2: '125' stands in a column without a heading"),
        (CLEAN.replace(",3,", ",,"), "row 3, column gv_vph: the cell is empty"),
        (CLEAN.replace("Köln", '"Köln'), "row 2: a quote is never closed"),
        (CLEAN.replace("gv_vph", "ev_vph"), "appears twice"),
        ("", "is empty"),
    ],
)
def test_what_is_ambiguous_or_misspelt_gets_its_place_and_the_likely_intent(tmp_path, content, message):
    with pytest.raises(pp_cpts.InputError, match=f"(?s)trips.csv.*{message}"):
        read(tmp_path, content)


def test_a_stated_dialect_settles_what_the_file_cannot(tmp_path):
    content = GERMAN.replace("1200,5", "1.200").replace("Köln", "Łódź").encode("cp1250")
    assert read(tmp_path, content, Dialect(",", "cp1250"))[0] == [7, "Łódź", 1200, 2.125]


def test_a_formula_without_a_value_is_not_taken_for_a_blank(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["origin", "destination", "gv_vph", "ev_vph", "period"])
    book.active.append([1, 2, 3, 4, "=1+1"])
    book.save(tmp_path / "trips.xlsx")
    with pytest.raises(pp_cpts.InputError, match="row 2 has a formula"):
        Sheet(tmp_path / "trips.xlsx")


@settings(max_examples=60)
@given(
    st.one_of(
        st.integers(),
        st.text("07.,=+-@'\"a;( )ß", min_size=1).filter(lambda text: text == text.strip()),
        st.tuples(st.integers(), st.integers()),
    ),
    st.floats(allow_nan=False),
    st.sampled_from(["table.csv", "table.xlsx"]),
)
def test_ids_and_numbers_come_back_exactly(tmp_path, node, number, name):
    (tmp_path / name).write_bytes(table_bytes(["node", "x"], [[node, number]], name, keep_types=True))
    table = Sheet(tmp_path / name).table(Schema({"node": cells.read_id, "x": cells.read_number}, ["node"]))
    assert table.to_numpy().tolist() == [[node, number]]
