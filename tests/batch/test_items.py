from pp_cpts.batch.items import Failed, SavedRows, run_items


def test_rows_are_resumed_and_failures_and_changed_items_run_again(tmp_path):
    calls = []

    def inverse(number):
        calls.append(number)
        return {"inverse": 1 / number}

    saved = SavedRows(tmp_path, lambda number: b"%d" % number)
    rows = run_items(inverse, {"two": 2, "zero": 0, "other": 4}, saved=saved, workers=1)
    assert rows == {
        "two": {"inverse": 0.5},
        "zero": Failed("ZeroDivisionError: division by zero"),
        "other": {"inverse": 0.25},
    }
    rows = run_items(inverse, {"other": 5, "two": 2, "zero": 0}, saved=saved, workers=1)
    assert calls == [2, 0, 4, 5, 0]
    assert list(rows) == ["other", "two", "zero"] and rows["other"] == {"inverse": 0.2}
