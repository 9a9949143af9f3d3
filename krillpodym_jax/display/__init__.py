"""Maps, charts, tables as CSV, and progress."""

import sys

# IPython learns to draw a `Figure` that ends a cell only once pyplot has made one. Ours are made
# without pyplot, so that they open no window and are not kept alive.
if "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()):
    from matplotlib.figure import Figure

    from krillpodym_jax.results.page import png

    formatters = shell.display_formatter.formatters
    if not any(Figure in formatter for formatter in formatters.values()):
        formatters["image/png"].for_type(Figure, png)
