"""Sphinx settings."""

import re
import sys
from pathlib import Path
from typing import Any, ClassVar

from sphinx.util.docutils import SphinxDirective

from sklearn_triplespin import __version__

FOLDER = Path(__file__).parent
sys.path.insert(0, str(FOLDER.parent))

from benchmarks import headlines, results  # noqa: E402

project = "sklearn-triplespin"
author = "The sklearn-triplespin developers"
copyright = "2026, the sklearn-triplespin developers"
release = __version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
default_role = "literal"
templates_path = ["templates"]
exclude_patterns = ["templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "alabaster"
html_theme_options = {
    "description": "Structured random matrices",
    # Room for a line of 100 characters.
    "page_width": "1240px",
    "body_max_width": "none",
    "code_font_size": "0.8em",
}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "download_all_examples": False,
    "within_subsection_order": "FileNameSortKey",
    "write_computation_times": False,
}


class Results(SphinxDirective):
    """``.. results:: TABLE HEADER`` shows a file of benchmarks/results, with that header over the
    rows' names. ``:only:`` is a pattern for the rows."""

    required_arguments, final_argument_whitespace = 2, True
    option_spec: ClassVar = {"only": str}

    def run(self) -> list[Any]:
        table, header = self.arguments
        self.env.note_dependency(results.FOLDER / f"{table}.csv")
        figures = [f for f in results.read(table) if re.search(self.options.get("only", ""), f.row)]
        return self.parse_text_to_nodes("\n".join(results.as_rst(figures, header)))


def setup(app: Any) -> None:
    app.add_directive("results", Results)
    app.connect("builder-inited", lambda _: headlines.draw(FOLDER / "generated" / "headlines.png"))
