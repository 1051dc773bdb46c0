use std::collections::BTreeSet;
use std::{env, fs};

use crate::syscalls::buffer::Buffer;
use crate::syscalls::rows::{NUMBERS, TOPICS, UNSUPPORTED};
use crate::syscalls::{Row, lookup, name};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/system-calls.md");

/// The page is generated from this heading on.
const HEADING: &str = "## Supported calls\n";

fn table<'a>(header: &str, lines: impl Iterator<Item = (&'a str, Vec<&'a str>)>) -> String {
    let lines = lines.map(|(title, names)| format!("| {title} | `{}` |\n", names.join("`, `")));
    format!("\n| {header} |\n|---|---|\n{}", lines.collect::<String>())
}

fn coverage() -> String {
    let names = |&(title, rows): &(&'static str, &[Row])| (title, rows.iter().map(|row| row.name).collect());
    let commands = TOPICS.iter().flat_map(|(_, rows)| *rows).filter_map(|row| match row.buffers {
        [Buffer::Command(commands)] => Some((row.name, commands.all().map(|command| command.name).collect())),
        _ => None,
    });
    format!(
        "{HEADING}{}\n## Supported commands\n{}\n## Unsupported calls\n{}",
        table("Topic | Calls", TOPICS.iter().map(names)),
        table("Call | Commands", commands),
        table("Reason | Calls", UNSUPPORTED.iter().map(names)),
    )
}

#[test]
fn the_docs_list_the_table() {
    let page = fs::read_to_string(PAGE).unwrap();
    let (prose, _) = page.split_once(HEADING).unwrap();
    let expected = format!("{prose}{}", coverage());
    if env::var_os("DITTO_UPDATE_DOCS").is_some() {
        fs::write(PAGE, expected).unwrap();
    } else {
        assert!(page == expected, "docs/system-calls.md is out of date; run this test with DITTO_UPDATE_DOCS=1");
    }
}

#[test]
fn every_call_is_either_supported_or_named() {
    // x86-64 skips these numbers, to line up with other architectures.
    let unassigned = 336..424;
    for number in 0..NUMBERS as u64 + 10 {
        assert_eq!(name(number).is_some(), number < NUMBERS as u64 && !unassigned.contains(&number), "{number}");
    }
    for row in UNSUPPORTED.iter().flat_map(|(_, rows)| *rows) {
        assert!(lookup(row.number.into()).is_none(), "{}", row.name);
    }
    assert_eq!((name(0), name(425), name(u64::MAX)), (Some("read"), Some("io_uring_setup"), None));
}

#[test]
fn no_command_hides_another() {
    for row in TOPICS.iter().flat_map(|(_, rows)| *rows) {
        if let [Buffer::Command(commands)] = row.buffers {
            let mut values = BTreeSet::new();
            commands.all().for_each(|command| assert!(values.insert(command.value), "{}", command.name));
        }
    }
}
