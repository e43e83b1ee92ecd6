"""Run benchmarks and print their tables as Markdown. Run nothing else on the machine meanwhile."""

import argparse
import importlib
import pkgutil
from pathlib import Path

from benchmarks import figures

_SUPPORT = ("__main__", "datasets", "inla", "panel_world", "panels", "tools")
NAMES = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name not in _SUPPORT]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "names",
    nargs="*",
    metavar="name",
    help=f"any of {', '.join(NAMES)}; the default is all. Or parts of figures: {', '.join(figures.PARTS)}. "
    "Or cases of those, such as inla:car:20000",
)
if __name__ == "__main__":
    names = parser.parse_args().names or NAMES
    if unknown := [name for name in names if name not in NAMES and not figures.cases_of(name)]:
        known = ", ".join(map(":".join, figures.cases_of(unknown[0].partition(":")[0])))
        parser.error(f"there is no benchmark {unknown[0]!r}" + f". Choose from {known}" * bool(known))
    for name in names:
        print(f"\n## {name}", flush=True)
        if name in NAMES:
            importlib.import_module(f"benchmarks.{name}").main()
        else:
            figures.renew(name)
