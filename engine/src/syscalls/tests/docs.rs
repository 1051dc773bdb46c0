use std::collections::BTreeSet;
use std::{env, fs};

use ditto_format::syscalls::NUMBERS;

use super::unsupported::UNSUPPORTED;
use crate::syscalls::buffer::Buffer;
use crate::syscalls::rows::TOPICS;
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
        table(
            "Reason | Calls",
            UNSUPPORTED.iter().map(|&(reason, calls)| (reason, calls.split_whitespace().collect()))
        ),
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
fn every_call_is_either_supported_or_has_a_reason() {
    let without_row = (0..NUMBERS as u64).filter(|&number| lookup(number).is_none()).filter_map(name);
    let explained = UNSUPPORTED.iter().flat_map(|(_, calls)| calls.split_whitespace());
    assert_eq!(without_row.collect::<BTreeSet<_>>(), explained.collect());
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
