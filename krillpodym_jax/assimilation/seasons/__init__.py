"""The fit of year classes to dated surveys, and the forecast from them."""
