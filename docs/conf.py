import logging
import re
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
html_static_path = ["static"]
html_css_files = ["style.css"]
mathjax4_config = {"output": {"linebreaks": {"inline": False}}}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "remove_config_comments": True,
    "download_all_examples": False,
    "min_reported_time": 600,
    "write_computation_times": False,
    "abort_on_example_error": True,
}

# An example that warns says so in its text, and the warning would show the builder's paths.
warnings.filterwarnings("ignore", "The kernels cannot tell apart")
# The theme's highlighter turns on the root logger, and with it dask's chatter.
logging.getLogger("distributed").propagate = False


def with_toctrees(text):
    """Add a hidden toctree for each section of the front page, from the section's links.

    The page itself stays plain Markdown, so that it can be read on a git host.
    """
    for caption, body in re.findall(
        r"^## (.*)\n((?:(?!## ).*\n)*)", text, re.MULTILINE
    ):
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.(?:md|rst)\)", body))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    return text


def point_to_the_gallery(app, name, source):
    """Make links to the examples lead to their pages in the gallery, with the pictures."""
    text = re.sub(r"\(\.\./examples/(\w+)\.py\)", r"(gallery/\1.rst)", source[0])
    text = text.replace("(examples.md)", "(gallery/index.rst)")
    source[0] = with_toctrees(text) if name == "index" else text


def setup(app):
    app.connect("source-read", point_to_the_gallery)
