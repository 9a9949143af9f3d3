"""Old names of modules, which users' copies of released experiments import."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "krillpodym_jax."

# Each old module, and the modules that now hold its names. A folder that is gone has none.
MOVED: dict[str, list[str]] = {
    "observe": [],
    "output": [],
    "cli.study": ["simulation.study"],
    "core.biology": ["engine.biology"],
    "core.state": ["engine.state"],
    "fit.blocks": ["calibration.data"],
    "fit.likelihood": ["calibration.likelihood"],
    "model.synchrony": ["cycles.synchrony"],
    "observe.cycle_statistics": ["cycles.statistics"],
    "observe.hauls": ["surveys.hauls"],
    "observe.palmer": ["cycles.palmer"],
    "output.animation": ["run.report.plots"],
    "output.cycle_file": ["run.files.opening", "cycles.simulate"],
    "output.cycle_plots": ["display.charts", "cycles.report"],
    "output.cycle_report": ["cycles.report"],
    "output.fishing_figures": ["fishing.report"],
    "output.maps": ["display.maps"],
    "output.report_figures": ["run.report.figures"],
    "output.report_fishing": ["fishing.report"],
    "output.scenarios": ["simulation.scenarios"],
}
# Names that changed as well: in an old module, the old name and the present one.
_RENAMED = {"output.cycle_file": {"FILE_NAME": "CYCLES_FILE", "FORMAT_VERSION": "CYCLES_VERSION"}}


class _Importer:
    """Makes an old module when it is first imported."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        old = name.removeprefix(_PACKAGE)
        if old == name or old not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=not MOVED[old])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old, names = module.__name__.removeprefix(_PACKAGE), vars(module)
        for home in MOVED[old]:
            present = vars(import_module(_PACKAGE + home))
            names |= {name: x for name, x in present.items() if not name.startswith("__")}
        names |= {was: names[now] for was, now in _RENAMED.get(old, {}).items()}


def moved_names(home: str, *names: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that is still there, for names that have left it."""

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(name)
        return getattr(import_module(_PACKAGE + home), name)

    return find


def install() -> None:
    # Last among the finders, so that it is asked only for what no file provides.
    sys.meta_path.append(_Importer())
