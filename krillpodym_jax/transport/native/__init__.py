"""Compiled CPU code for the step and its matrix, built on first use where there is a C compiler."""
