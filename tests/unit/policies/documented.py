"""Extract the example policy from docs/custom-policy.md, so that tests run exactly what the page shows."""

import re
import tomllib
from pathlib import Path

PAGE = Path(__file__).parents[3] / "docs" / "custom-policy.md"


def shown(name):
    return re.search(rf"<!-- file: {name} -->\n```\w+\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]


def pacer():
    namespace = {"__name__": "__main__"}
    exec(shown("pacer.py"), namespace)
    return namespace["Pacer"]


def install(folder):
    """Lay the package out as pip would."""
    project = tomllib.loads(shown("pyproject.toml"))["project"]
    ((group, entries),) = project["entry-points"].items()
    (info := folder / "pacer-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: pacer\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items()))
    (folder / "pacer.py").write_text(shown("pacer.py"))
