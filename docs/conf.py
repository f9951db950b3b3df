import skdither

project = "skdither"
release = skdither.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "results"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
strip_signature_backslash = True  # Keeps the underscore of fitted attributes.

# Public classes give the package as their module, but autodoc finds the fields' docstrings in the defining one.
for each in (getattr(skdither, name) for name in skdither.__all__):
    each.__module__ = getattr(each, "_defined_in", each.__module__)
