"""Checks the order of imports that docs/architecture.md describes.

An import may not run from a layer to one above it, and no files may import each other, directly or
by way of others. A module and the files within it are one whole, and may name each other.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

# Within a module of the extension, its parts from the bottom up. Those not listed are lowest.
LAYERS: dict[Module, list[str]] = {
    (): "pg settings error explain safety catalog translate collect join rewrite planner trial functions entry".split(),
    ("pg",): ["storage", "planning", "running"],
}
PATH = re.compile(r"\b(?:crate|super)(?:::\w+)+")
USE = re.compile(r"^\s*(pub(?:\([^)]*\))? )?use ([^;]+);", re.MULTILINE)


def expand(tree: str) -> Iterator[Module]:
    """The paths in the argument of a `use`."""
    innermost = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if innermost is None:
        for path in filter(None, (part.strip() for part in tree.split(","))):
            yield tuple(name for name in path.split(" as ")[0].split("::") if name != "self")
        return
    parts = [innermost[1] + part.strip() for part in innermost[2].split(",") if part.strip()]
    yield from expand(tree[: innermost.start()] + ",".join(parts) + tree[innermost.end() :])


class Crate:
    def __init__(self, folder: Path) -> None:
        self.files: dict[Module, Path] = {}
        for file in sorted(folder.rglob("*.rs")):
            names = file.relative_to(folder).with_suffix("").parts
            self.files[names[:-1] if names[-1] in ("mod", "lib") else names] = file

    def source(self, module: Module) -> str:
        """Without comments and without the tests at its end."""
        return re.sub(r"//.*", "", self.files[module].read_text()).split("#[cfg(test)]\nmod tests {")[0]

    def uses(self, module: Module) -> list[Module]:
        return [path for use in USE.finditer(self.source(module)) for path in expand(use[2])]

    def resolve(self, module: Module, path: Module) -> Module | None:
        """The module that defines what `path` names in `module`, unless another crate does."""
        if path[0] not in ("crate", "super") and module + path[:1] not in self.files:
            return None
        for name in path:
            if name in ("crate", "super"):
                module = () if name == "crate" else module[:-1]
            elif (*module, name) in self.files:
                module = (*module, name)
            else:
                passed_on = next((use for use in self.uses(module) if use[-1] == name), None)
                return self.resolve(module, passed_on) if passed_on else module
        return module

    def imports(self, module: Module) -> set[Module]:
        inline = [tuple(path.split("::")) for path in PATH.findall(USE.sub("", self.source(module)))]
        found = (self.resolve(module, path) for path in self.uses(module) + inline)
        return {other for other in found if other is not None and not is_related(module, other)}


def is_related(a: Module, b: Module) -> bool:
    return a[: len(b)] == b or b[: len(a)] == a


def runs_upward(module: Module, other: Module) -> bool:
    parting = next(at for at, (a, b) in enumerate(zip(module, other, strict=False)) if a != b)
    layers = LAYERS.get(module[:parting], [])
    own, wanted = (layers.index(name) if name in layers else -1 for name in (module[parting], other[parting]))
    return own < wanted


def faults(crate: Crate, layered: bool) -> Iterator[str]:
    graph = {module: crate.imports(module) for module in crate.files}
    if layered:
        for module, file in crate.files.items():
            if len(module) == 1 and module[0] not in LAYERS[()]:
                yield f"{file} is in no layer"
            for other in sorted(other for other in graph[module] if runs_upward(module, other)):
                yield f"{file} imports {crate.files[other]}, which is above it"
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield "these import each other: " + ", ".join(str(crate.files[module]) for module in error.args[1][1:])


def main() -> int:
    project = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    found = [*faults(Crate(project / "src"), True), *faults(Crate(project / "crates/lpbound-core/src"), False)]
    for fault in found:
        print(fault, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
