"""Settings for Sphinx."""

import logging

import mne_mssss

project = "mne-mssss"
author = "The mne-mssss developers"
copyright = f"2026, {author}"
release = mne_mssss.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme = "pydata_sphinx_theme"
html_theme_options = {"header_links_before_dropdown": 4}
html_title = project
html_sidebars = {"**": []}  # the pages are flat, and the tables need the width
plot_html_show_source_link = plot_html_show_formats = False
plot_formats = ["png"]


def _tutorials_to_run():
    """Return a pattern for their names; one whose data are missing is only shown."""
    try:
        for name in ("test-ave.fif.gz", "sss_cal_mgh.dat", "ct_sparse_mgh.fif"):
            mne_mssss.datasets.fetch(f"neuromag/{name}")
    except (OSError, ValueError) as error:
        print(f"The tutorial on a real subject is not run. {error}")
        return r"(?<!real_subject)\.py$"
    return r"\.py$"


sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": _tutorials_to_run(),
    "within_subsection_order": "FileNameSortKey",
}
intersphinx_mapping = {
    "mne": ("https://mne.tools/stable", None),
    "numpy": ("https://numpy.org/doc/stable", None),
}
intersphinx_timeout = 5


def _is_not_about_the_network(record):
    return "failed to reach any of the inventories" not in str(record.msg)


# Offline, the links to other manuals are missing, which is no error.
logging.getLogger("sphinx.sphinx.ext.intersphinx").addFilter(_is_not_about_the_network)
