from sphinx.addnodes import desc_addname

import xsbss

project = "xsbss"
author = "The xsbss developers"
copyright = f"2026, {author}"
release = xsbss.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "results"]
html_theme = "furo"
html_title = "xsbss"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_ivar = True


def setup(app):
    def without_private_path(app, doctree):
        for name in list(doctree.findall(desc_addname)):
            if name.astext().startswith("xsbss._"):
                name.parent.remove(name)

    app.connect("doctree-read", without_private_path)
