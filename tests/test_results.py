"""The files of published figures, and what is made from them."""

import re

import pytest

from benchmarks import headlines, results

needs_readme = pytest.mark.skipif(not headlines.README.exists(), reason="needs the sources")


@pytest.fixture
def small_table(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "FOLDER", tmp_path)
    write = results.table("small", "seconds", "speed-up")
    write("wide, 30 x 50", 7.0, 99.0)
    write("tall", 1234.5, results.at_least(3.0))
    write("wide, 30 x 50", 0.12345, (1.5, 0.8))


def test_a_new_figure_replaces_the_old_and_a_loss_is_bold(small_table):
    lines = results.as_rst(results.read("small"), "problem")
    assert [line.strip() for line in lines[3:6]] == [
        "problem,seconds,speed-up",
        '"wide, 30 x 50",0.123,**1.5 / 0.8**',
        "tall,1230,over 3",
    ]


def test_a_headline_spans_its_figures(small_table):
    assert headlines.Headline("small", "wide").text() == "0.8 to 1.5"
    assert headlines.Headline("small", "tall").text() == "over 3"
    assert headlines.Headline("small", "tall", "seconds").text() == "1230"


def test_every_plotted_headline_has_figures():
    plotted = (item for group in headlines.PLOTTED.values() for item in group.items())
    assert [label for label, headline in plotted if not headline.numbers()] == []


@needs_readme
def test_the_readme_has_the_measured_figures():
    """If not, run ``make bench ARGS=headlines``."""
    readme = headlines.README.read_text("utf-8")
    assert readme == headlines.with_current_figures(readme)
    table = readme.split("What was timed\n\n")[1].split("\n\n")[0]
    assert re.findall(r"(?m)^   ([^,]+),", table) == list(headlines.IN_README)
    stale = readme.replace("   SVR, ", "   SVR, 1")
    assert headlines.with_current_figures(stale) == readme != stale
