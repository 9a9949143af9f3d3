"""From ocean files to the weekly fields that drive the model."""
