"""The authors' networks give the authors' errors. benchmarks/published.py runs the finer meshes too."""

import os

import pytest
from published import allowance, our_error, read_rows

FOLDER = os.environ.get("FIREDRAKE_ENRICH_REFERENCE")


def coarsest_rows():
    rows = {}
    for row in sorted(read_rows(FOLDER) if FOLDER else [], key=lambda row: -int(row["nodes"])):
        rows["-".join(row[key] for key in ("case", "network", "method", "degree"))] = row
    return [
        pytest.param(row, id=name, marks=[] if row["degree"] == "1" else pytest.mark.long)
        for name, row in sorted(rows.items())
    ]


@pytest.mark.skipif(not FOLDER, reason="FIREDRAKE_ENRICH_REFERENCE does not name the folder of the authors' results")
@pytest.mark.parametrize("row", coarsest_rows())
def test_published_error(row):
    assert our_error(FOLDER, row) == pytest.approx(float(row["relative_l2_error"]), rel=allowance(row))
