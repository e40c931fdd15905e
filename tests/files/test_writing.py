"""The writers behind every output file: nothing is lost, and text stays text."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cope_abm.files.tables import Reader, to_csv
from cope_abm.files.text import write_atomically

BIDS = ["agent", "bid"]


def save(text, name="bids.csv"):
    Path(name).write_text(text)
    return Path(name)


def test_atomic_write_replaces_the_file_and_old_litter():
    save("left by a killed run", ".bids.csv.tmp")
    write_atomically(save("old"), "Zoë\n")
    assert Path("bids.csv").read_bytes() == b"Zo\xc3\xab\n"
    assert os.listdir() == ["bids.csv"]


def test_a_failed_write_names_the_file_and_not_its_temporary():
    Path("paid.csv").mkdir()
    for path in (Path("nowhere/paid.csv"), save("") / "paid.csv", Path("paid.csv")):
        with pytest.raises(OSError, match=r"paid\.csv") as failure:
            write_atomically(path, "text")
        assert failure.value.filename == str(path)


def test_to_csv_escapes_text_only():
    frame = pd.DataFrame(
        {"agent": ["=1+1", "'=x", "'t Hart", None], "-x": [-0.1, 1 / 3, np.nan, 2], "n": -1}
    )
    assert to_csv(frame) == (
        "agent,'-x,n\n'=1+1,-0.1,-1\n''=x,0.3333333333333333,-1\n't Hart,,-1\n,2.0,-1\n"
    )


NAMES = st.text("'=+-@\t\n\",;| 07.aë王", min_size=1).filter(
    lambda name: name == name.rstrip() and name[0] != " "
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.lists(st.tuples(NAMES, st.floats(allow_nan=False, allow_infinity=False)), min_size=1))
def test_round_trip(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(to_csv(pd.DataFrame(rows, columns=BIDS)).encode())
    table = Reader().read(path, "bids", BIDS)
    assert list(zip(table.text("agent"), table.numbers("bid"), strict=True)) == rows
