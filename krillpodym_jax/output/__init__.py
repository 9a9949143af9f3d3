"""Output files, restarts, plots and reports."""
