"""An optimiser's state on disk, from which it goes on exactly as if it had not stopped."""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike, check_format_version, read_text
from krillpodym_jax.core.arrays import is_stored_array
from krillpodym_jax.fit.free import Matrix, Vector
from krillpodym_jax.results.writing import whole_file

FORMAT_VERSION = 2  # which has arrays; a fit with none is written as version 1
VALUES = "parameter values"


class Point(NamedTuple):
    position: Vector
    value: float
    gradient: Vector


@dataclass
class Descent:
    """Where an optimiser is. Its positions x stand for the coordinates `origin + basis @ x`."""

    origin: np.ndarray
    basis: Matrix
    point: Point
    best: np.ndarray  # the coordinates of the lowest value so far
    history: list[float]  # the value at the start and after each step
    memory: list[np.ndarray] = field(default_factory=list)  # the leaves of optax's state
    age: int = 0  # steps since the basis was chosen
    converged: bool = False
    remembered: Any = None  # by the problem

    @property
    def coordinates(self) -> np.ndarray:
        return self.origin + self.basis @ self.point.position


def save_descent(descent: Descent, problem: dict[str, Any], path: PathLike) -> None:
    version, state = 1, vars(descent)
    if any(map(is_stored_array, problem[VALUES].values())):
        version, diagonal = FORMAT_VERSION, np.diag(descent.basis)
        if np.count_nonzero(descent.basis) == np.count_nonzero(diagonal):
            state = state | {"basis": diagonal}  # a map's whole matrix has millions of zeros
    content = {"format_version": version, "problem": problem, "descent": state}
    with whole_file(path) as scratch:
        scratch.write_text(_as_json(content), encoding="utf-8")


def read_checkpoint(path: PathLike) -> tuple[dict[str, Any], Descent]:
    """The description of the problem, and the saved state."""
    text = read_text(path, 700_000_000)  # a full basis for the most free values
    try:
        content = json.loads(text)
        check_format_version(path, content["format_version"], FORMAT_VERSION)
        saved, state = dict(content["problem"]), content["descent"]
        saved[VALUES] = dict(saved[VALUES])
        position, value, gradient = state.pop("point")
        origin, basis, best = (np.array(state.pop(k), float) for k in ("origin", "basis", "best"))
        basis = np.diag(basis) if basis.ndim == 1 else basis
        memory = [np.array(leaf) for leaf in state.pop("memory")]
        point = Point(np.array(position, float), value, np.array(gradient, float))
        return saved, Descent(origin, basis, point, best, memory=memory, **state)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a checkpoint, or is damaged. Start afresh.") from None


def load_descent(problem: dict[str, Any], path: PathLike, defaults: dict[str, Any]) -> Descent:
    """The saved state, provided that it belongs to this problem.

    A parameter that is newer than the checkpoint had its value in `defaults`.
    """
    saved, descent = read_checkpoint(path)
    saved = defaults | saved | {VALUES: defaults | saved[VALUES]}
    if changed := [k for k, now in json.loads(_as_json(problem)).items() if saved.get(k) != now]:
        raise InputError(
            f"{path} is from a fit that differs in its {' and '.join(changed)}. "
            "Resume with the same settings, or start afresh."
        )
    return descent


def _as_json(content: Any) -> str:
    return json.dumps(content, default=lambda array: array.tolist())
