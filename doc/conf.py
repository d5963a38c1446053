"""Sphinx settings."""

import mne_peb

project = "mne-peb"
copyright = "2026, the mne-peb contributors"
release = mne_peb.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_title = "mne-peb"
# Only the long pages list their sections. The others need the width for their code.
LONG_PAGES = "api", "inputs", "limits", "methods", "validation", "warnings"
html_theme_options = {
    "header_links_before_dropdown": 6,
    "secondary_sidebar_items": {"**": [], **dict.fromkeys(LONG_PAGES, ["page-toc"])},
}
smartquotes_action = "qe"  # a flag's two hyphens are no dash

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
}


def _skip_scikit_learn(app, what, name, member, skip, options):
    """Leave out the metadata routing that every scikit-learn estimator inherits."""
    return True if name == "get_metadata_routing" or name.endswith("_request") else None


def setup(app):
    """Register the hook."""
    app.connect("autodoc-skip-member", _skip_scikit_learn)
