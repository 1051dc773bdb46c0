#!/usr/bin/env python3
"""Fails if the top-level modules of a crate import each other in a circle. Arguments name crates; the default is all.

A module uses another if any path in it reaches that one from the crate's root: after `crate::`, after enough `super::`,
in a group, or by a name that the root re-exports. A glob of the root uses them all. Files of tests may use anything.
"""

import graphlib
import itertools
import re
import sys
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Comments and literals are matched first, so that nothing inside them is taken for code.
TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | b?r(\#*)".*?"\1 | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])' | (\w+ | :: | [{},;*])""",
    re.VERBOSE | re.DOTALL,
)


def tokens(file: Path) -> list[str]:
    return [match[2] for match in TOKEN.finditer(file.read_text()) if match[2]]


def first_names(words: Sequence[str], start: int) -> Iterator[str]:
    """What the path at `start` begins with, or each path of the group there."""
    if words[start] != "{":
        yield words[start]
        return
    depth = 0
    for word, following in itertools.pairwise(words[start:]):
        depth += (word == "{") - (word == "}")
        if depth == 0:
            return
        if depth == 1 and word in ("{", ","):
            yield following


def names_from_root(words: Sequence[str], depth: int) -> Iterator[str]:
    """The root's names that a file uses, whose module lies `depth` below the root."""
    opens_module: list[bool] = []
    for index, word in enumerate(words):
        if word == "{":
            opens_module.append(words[index - 2] == "mod")
        elif word == "}":
            opens_module.pop()
        for prefix in (["crate", "::"], ["super", "::"] * (depth + sum(opens_module))):
            if words[index : index + len(prefix)] == prefix:
                yield from first_names(words, index + len(prefix))


def owners(source: Path) -> dict[str, str]:
    """For each module of the root, and each name that the root imports from one, that module."""
    found = {path.stem: path.stem for path in source.iterdir() if path.stem not in ("lib", "main")}
    modules = set(found)
    for root in filter(Path.exists, (source / "lib.rs", source / "main.rs")):
        for module, rest in re.findall(r"\buse (?:(?:crate|self) :: )?(\w+) (:: [^;]*;)", " ".join(tokens(root))):
            if module in modules:
                found = dict.fromkeys(re.findall(r"(\w+) [,;}]", rest), module) | found
    return found


def cycle(source: Path) -> list[str]:
    """One cycle under a `src` folder, as a line for each step, or nothing."""
    owner = owners(source)
    uses: dict[str, dict[str, Path]] = {}
    for file in sorted(source.rglob("*.rs")):
        parts = [part for part in file.relative_to(source).with_suffix("").parts if part != "mod"]
        if parts[0] in owner and "tests" not in parts:
            for name in names_from_root(tokens(file), len(parts)):
                for used in sorted(owner.values()) if name == "*" else [owner.get(name, parts[0])]:
                    if used != parts[0]:
                        uses.setdefault(parts[0], {}).setdefault(used, file)
    try:
        graphlib.TopologicalSorter(uses).prepare()
    except graphlib.CycleError as error:
        steps = itertools.pairwise(reversed(error.args[1]))
        return [f"{user} uses {used}, in {uses[user][used].relative_to(source)}" for user, used in steps]
    return []


def main(crates: Sequence[str]) -> int:
    members = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["members"]
    status = 0
    for crate in crates or [".", *members]:
        source = ROOT / crate / "src"
        if not source.is_dir():
            print(f"{crate} is no crate: there is no folder {source}", file=sys.stderr)
            return 2
        if steps := cycle(source):
            print(f"The modules of {Path(crate, 'src')} form a cycle:", *steps, sep="\n  ", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
