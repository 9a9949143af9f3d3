"""The surveys that the arguments of `compare`, `calibrate` and `assimilate` mean."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.surveys.acoustic import AcousticSurveys, joined
from krillpodym_jax.surveys.acoustic_table import read_acoustic, table_of_strata
from krillpodym_jax.surveys.frequency_table import read_length_frequencies
from krillpodym_jax.surveys.hauls import Hauls
from krillpodym_jax.surveys.krillbase import read_hauls
from krillpodym_jax.surveys.length_frequencies import LengthFrequencies
from krillpodym_jax.surveys.length_hauls import LengthHauls, read_length_hauls

Acoustic = AcousticSurveys | PathLike | Sequence[AcousticSurveys | PathLike]
Frequencies = LengthFrequencies | PathLike | Sequence[PathLike]


class Surveys(NamedTuple):
    hauls: Hauls | None = None
    acoustic: AcousticSurveys | None = None
    lengths: LengthHauls | None = None
    length_frequencies: LengthFrequencies | None = None

    def given(self) -> dict[str, Any]:
        """Those that have records, by their arguments' names."""
        return {name: survey for name, survey in self._asdict().items() if survey}


def read_surveys(
    hauls: Hauls | PathLike | None,
    acoustic: Acoustic | None,
    strata: PathLike | None,
    lengths: LengthHauls | PathLike | None,
    frequencies: Frequencies | None = None,
    *,
    everywhere: bool,
    of_nets: Mapping[str, Any] | None = None,
    **screen: Any,
) -> Surveys:
    """Read those that are files. `screen` goes to every reader, and `of_nets` to `read_hauls`."""
    if not isinstance(hauls, Hauls | None):
        hauls = read_hauls(hauls, **screen, **(of_nets or {}))
        screen.pop("sheet", None)  # it was that of the hauls
    given: Any = acoustic if isinstance(acoustic, list | tuple) else [acoustic]
    parts = [one for one in given if isinstance(one, AcousticSurveys)]
    files = [one for one in given if not isinstance(one, AcousticSurveys | None)]
    if not isinstance(frequencies, LengthFrequencies | None):
        frequencies = read_length_frequencies(frequencies, strata, **screen)
        if not any(table_of_strata(file, screen.get("sheet")) for file in files):
            strata = None  # they have served the frequencies' areas
    if files:
        parts.append(read_acoustic(files, strata, everywhere=everywhere, **screen))
    elif strata is not None:
        raise InputError("--strata goes with a file of surveys. Give one as --acoustic.")
    if not isinstance(lengths, LengthHauls | None):
        lengths = read_length_hauls(lengths, **screen)
    return Surveys(hauls, joined(parts) if parts else None, lengths, frequencies)
