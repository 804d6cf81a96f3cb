import logging
import warnings

import xsbss

project = "xsbss"
author = "The xsbss developers"
copyright = f"2026, {author}"
release = xsbss.__version__

extensions = ["myst_parser", "sphinx_gallery.gen_gallery"]
# The gallery takes the place of examples.md, which serves on a git host.
exclude_patterns = ["_build", "examples.md"]
html_theme = "furo"
html_title = "xsbss"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "min_reported_time": 600,
    "write_computation_times": False,
    "abort_on_example_error": True,
}

# The examples print their crosstalk, and a warning would show the builder's paths.
warnings.filterwarnings("ignore", "The kernels cannot tell apart")
# The theme's highlighter turns on the root logger, and with it dask's chatter.
logging.getLogger("distributed").propagate = False
