//! The `// key: value` lines in the comment that opens a case.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use regex::{Regex, RegexBuilder};

use crate::harness::Build;

/// What a case says about itself. `tests/README.md` explains each directive.
#[derive(Default)]
pub struct Directives {
    pub build: Build,
    pub needs: Vec<String>,
    pub environment: Vec<(String, String)>,
    pub record_options: Vec<String>,
    /// Further sets of options, each of which makes a test of its own.
    pub variants: Vec<Vec<String>>,
    pub exit: i32,
    pub expect: Vec<Regex>,
    pub expect_stderr: Vec<Regex>,
    pub messages: Vec<Regex>,
    pub sometimes: Vec<Regex>,
    pub max_trace_mb: Option<u64>,
    pub varies: bool,
    pub same_as_native: bool,
    pub only_recorded: bool,
}

impl Directives {
    pub fn read(source: &Path) -> Result<Self> {
        let mut directives = Self { build: Build::of(source), ..Self::default() };
        let text = fs::read_to_string(source)?;
        let lines = text.lines().skip_while(|line| line.starts_with("#!"));
        for comment in lines.map_while(|line| line.strip_prefix("// ").or(line.strip_prefix("# "))) {
            let (key, value) = comment.split_once(": ").unwrap_or((comment, ""));
            if key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-') {
                directives.set(key, value).with_context(|| format!("in `{comment}`"))?;
            }
        }
        Ok(directives)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let pattern = || RegexBuilder::new(value).multi_line(true).build();
        match key {
            "compiler" => self.build.compiler = Some(value.to_owned()),
            "flags" => self.build.flags.extend(words(value)),
            "library" => self.build.library = true,
            "needs" => self.needs.extend(words(value)),
            "env" => {
                let (name, content) = value.split_once('=').context("expected NAME=VALUE")?;
                self.environment.push((name.to_owned(), content.to_owned()));
            }
            "record" => self.record_options.extend(words(value)),
            "also" => self.variants.extend(value.split('|').map(words)),
            "exit" => self.exit = value.parse()?,
            "expect" => self.expect.push(pattern()?),
            "expect-stderr" => self.expect_stderr.push(pattern()?),
            "message" => self.messages.push(pattern()?),
            "sometimes" => self.sometimes.push(pattern()?),
            "max-trace-mb" => self.max_trace_mb = Some(value.parse()?),
            "varies" => self.varies = true,
            "same-as-native" => self.same_as_native = true,
            "only-recorded" => self.only_recorded = true,
            _ => bail!("unknown directive; tests/README.md lists them"),
        }
        Ok(())
    }
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(String::from).collect()
}
