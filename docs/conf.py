import sys

del sys.argv[1:]  # or PETSc, which autodoc imports, takes Sphinx's options for its own

project = "firedrake_enrich"
author = copyright = "The firedrake_enrich developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "myst_nb"]
exclude_patterns = ["_build", ".ipynb_checkpoints"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
nb_execution_mode = "off"  # the tests execute the notebooks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1150px"}
