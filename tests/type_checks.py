"""The checker of type hints and array shapes under pytest. As in mypy, an int is a float."""

from beartype import BeartypeConf, beartype

checked = beartype(conf=BeartypeConf(is_pep484_tower=True))
