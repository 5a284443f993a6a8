"""The plot of headline ratios reads the manual's tables."""

import pytest

from benchmarks.headlines import GROUPS, PAGE, Headline, speed_ups

TABLE = """
.. csv-table::
   :name: small_table
   :header: problem, its seconds, "speed-up, float32 / float64"

   "wide, 30 x 50", 7, 1.5 / **0.8**
   , 8, 12
   tall, 9, 3
"""


def test_the_figures_of_some_rows_and_columns():
    assert speed_ups(TABLE, Headline("", "small", rows="wide")) == [1.5, 0.8, 12]
    assert speed_ups(TABLE, Headline("", "small", "seconds", "tall")) == [9]


@pytest.mark.skipif(not PAGE.exists(), reason="needs the manual's sources")
def test_the_manual_has_every_headline():
    page = PAGE.read_text("utf-8")
    assert not [h.label for group in GROUPS.values() for h in group if not speed_ups(page, h)]
