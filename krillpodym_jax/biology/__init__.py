"""What happens to krill where they are: the reactions of the engine."""
