"""A fine regional run, with boundary values from a coarser circumpolar one."""
