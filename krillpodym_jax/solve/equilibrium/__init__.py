"""The repeating year, found directly and not by a spin-up."""
