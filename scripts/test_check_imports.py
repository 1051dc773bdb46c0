#!/usr/bin/env python3
"""Runs check_imports.py on small crates, in which `low` may or may not use `high`, which uses it."""

import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

CRATE = {
    "lib.rs": "mod high; mod low; mod other; pub use high::{inner::Thing, Old as New}; pub struct Own;",
    "high.rs": "use crate::low;",
    "other.rs": "",
}
CYCLES = [
    ("low.rs", "use crate::high::Old;"),
    ("low.rs", "fn f<'a>(_: &'a str) { g('\"', '}', \"//\"); crate::high::f() }"),
    ("low.rs", "use crate::{\n other::{a, b},\n high::{self, Old},\n};"),
    ("low.rs", "use super::high;"),
    ("low.rs", "use crate::Thing;"),
    ("low.rs", "use super::*;"),
    ("low.rs", "use super::{Own, New};"),
    ("low.rs", "mod inner { fn f() { super::super::high::f() } }"),
    ("low/mod.rs", "use super::{other, high};"),
    ("low/deep.rs", "use super::super::high;"),
]
ONE_WAY = [
    ("low.rs", "use crate::{Own, other::{a, high}};"),
    ("low.rs", '// crate::high\n/* crate::high */ const A: &str = "crate::high"; const B: &str = r#""crate::high"#;'),
    ("low.rs", "mod inner { use super::high; }"),
    ("low.rs", "mod inner { use super::*; }"),
    ("low/deep.rs", "use super::high;"),
    ("low/tests.rs", "use crate::high;"),
]


def check(name: str, text: str) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as crate:
        for file, content in {**CRATE, name: text}.items():
            path = Path(crate, "src", file)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(content)
        script = Path(__file__).with_name("check_imports.py")
        return subprocess.run([sys.executable, script, crate], capture_output=True, text=True)


class Imports(unittest.TestCase):
    def test_a_cycle_fails_and_is_named(self) -> None:
        for name, text in CYCLES:
            with self.subTest(text):
                outcome = check(name, text)
                self.assertEqual(outcome.returncode, 1)
                self.assertIn(f"low uses high, in {name}", outcome.stderr)

    def test_what_only_looks_like_a_cycle_passes(self) -> None:
        for name, text in ONE_WAY:
            with self.subTest(text):
                outcome = check(name, text)
                self.assertEqual((outcome.returncode, outcome.stderr), (0, ""))


if __name__ == "__main__":
    unittest.main()
