"""Sphinx settings."""

from sklearn_triplespin import __version__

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
