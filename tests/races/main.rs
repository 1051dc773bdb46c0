//! `ditto races` and ThreadSanitizer must both name exactly the lines that each case marks.

mod case;
#[path = "../harness/mod.rs"]
pub mod harness;
mod reports;

use std::fs;
use std::process::ExitCode;

use anyhow::{Context, Result};
use libtest_mimic::{Arguments, Trial};

use case::Case;

fn trial(name: String, test: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    Trial::test(name, || test().map_err(|error| format!("{error:#}").into()))
}

fn main() -> Result<ExitCode> {
    let mut trials: Vec<_> =
        reports::TESTS.iter().map(|&(name, test)| trial(format!("reports/{name}"), test)).collect();
    for folder in ["racy", "clean"] {
        for file in fs::read_dir(harness::tests_folder().join("races").join(folder))? {
            let source = file?.path();
            let case = Case::load(&source).with_context(|| source.display().to_string())?;
            let name = format!("{folder}/{}", source.file_stem().unwrap_or_default().display());
            let can_build = harness::has_tool(case.build.compiler());
            for flags in std::iter::once("").chain(case.variants.iter().map(String::as_str)) {
                let (variant, suffix) = (case.with_flags(flags), flags.replace(' ', ""));
                trials.push(
                    trial(format!("ditto/{name}{suffix}"), move || variant.check_ditto()).with_ignored_flag(!can_build),
                );
            }
            let skipped = !can_build || !case.suits_sanitizer;
            trials.push(trial(format!("sanitizer/{name}"), move || case.check_sanitizer()).with_ignored_flag(skipped));
        }
    }
    trials.sort_by(|one, other| one.name().cmp(other.name()));
    Ok(libtest_mimic::run(&Arguments::from_args(), trials).exit_code())
}
