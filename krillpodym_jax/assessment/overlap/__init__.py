"""The spatial overlap analysis, which shares a catch limit among units and months."""
