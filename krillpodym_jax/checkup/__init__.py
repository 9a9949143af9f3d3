"""`doctor`: what this machine has, and whether each of its backends gives the right answer."""
