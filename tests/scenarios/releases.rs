//! Traces that earlier releases wrote. Each must open and replay for good, so none is ever recorded again.

use std::fs;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;

use crate::harness::{ditto, ditto_path, on_one_cpu, run, tests_folder};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![scenario(every_fixture_replays, &[])]
}

fn every_fixture_replays() -> Result<()> {
    let files = fs::read_dir(tests_folder().join("fixtures"))?.map(|entry| Ok(entry?.path()));
    let mut traces = files.collect::<Result<Vec<_>>>()?;
    traces.retain(|path| path.extension().is_some_and(|extension| extension == "dt"));
    ensure!(!traces.is_empty(), "there is no fixture");
    for trace in traces {
        let recorded = fs::read(trace.with_extension("txt"))?;
        run(ditto().arg("info").arg(&trace), b"")?.require_status("info", 0)?;
        for mut ditto in [ditto(), on_one_cpu(ditto_path())?] {
            let replayed = run(ditto.arg("replay").arg(&trace), b"")?.require_status("replay", 0)?;
            ensure!(replayed.stdout == recorded, "{} printed something else: {replayed}", trace.display());
        }
    }
    Ok(())
}
