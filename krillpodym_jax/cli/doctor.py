"""`krillpodym doctor`."""

import json
import sys
from typing import Any

import krillpodym_jax as kp
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.options import Typed, command, say

_CACHES = {"kernel": "Kernels", "jax": "JAX's programs"}
_COLUMNS = "{:10}{:13}{:>9}{:>16}{:>11}  {}"


@command({"Output": [shared.JSON, shared.QUIET]}, example="doctor --json")
def doctor(typed: Typed) -> None:
    """Say which backend runs and why, and check and time each one that the machine has."""
    report = kp.doctor() if typed.quiet else kp.doctor(progress=say)
    print(json.dumps(report, indent=2) if typed.json else "\n".join(_lines(report)))
    if not report["passed"]:
        sys.exit(1 if report["backend"] else 2)


def _lines(report: dict[str, Any]) -> list[str]:
    rows = {
        "Backend": f"{report['backend'] or 'none'}. {report['reason']}",
        "Devices": ", ".join(report["devices"]) or "none",
        "Versions": ", ".join(f"{name} {x}" for name, x in report["versions"].items()),
        "Settings": " ".join(f"{name}={x}" for name, x in report["settings"].items()),
    }
    for name, cache in report["caches"].items():
        kept = f"{cache['files']} in {cache['folder']}, {cache['bytes'] / 1e6:.1f} MB"
        rows[_CACHES[name]] = kept if cache["folder"] else "not kept, so each run compiles them"
    lines = [f"{name + ':':16}{text}" for name, text in rows.items()]
    return (
        [*lines, "", *_table(report["checks"]), "", _verdict(report)] if report["checks"] else lines
    )


def _table(checks: dict[str, Any]) -> list[str]:
    lines = [_COLUMNS.format("Backend", "Task", "Error", "First call, s", "Then, ms", "")]
    for name, check in checks.items():
        for task, x in check.get("tasks", {}).items():
            error = "NaN" if x["error"] is None else f"{x['error']:.1e}"
            times = f"{x['first_seconds']:.1f}", f"{1000 * x['seconds']:,.1f}"
            lines.append(_COLUMNS.format(name, task, error, *times, "" if x["agrees"] else "WRONG"))
        if "reason" in check:
            lines.append(f"{name:10}{check['status']}. {check['reason']}")
    return [line.rstrip() for line in lines]


def _verdict(report: dict[str, Any]) -> str:
    if report["passed"]:
        return "Every backend that this machine has agrees with the reference, which is in float64."
    failed = [name for name, check in report["checks"].items() if check["status"] == "failed"]
    return f"Failed: {', '.join(failed)}. Do not trust its results, and please send us this output."
