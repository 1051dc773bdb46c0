use std::fs;
use std::process::Command;

use super::*;

fn library(hash_style: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.c"), "int puts(const char *), total; int greet(void) { return puts(\"hi\"); }")
        .unwrap();
    let flags = format!("-Wl,-soname,libsample.so,--hash-style={hash_style}");
    let status = Command::new("gcc").args(["-shared", "-fPIC", "a.c", &flags]).current_dir(&folder).status();
    assert!(status.unwrap().success());
    fs::read(folder.path().join("a.out")).unwrap()
}

#[test]
fn a_file_without_section_headers_still_has_its_dynamic_symbols() {
    for hash_style in ["gnu", "sysv"] {
        let whole = library(hash_style);
        let mut bare = whole.clone();
        bare[std::mem::offset_of!(Header, e_shoff)..][..8].fill(0);
        let (whole, bare) = (Elf::parse(&*whole).unwrap(), Elf::parse(&*bare).unwrap());
        assert_eq!((whole.symbol_tables().len(), bare.sections().count()), (2, 0));
        assert!(whole.dynamic_symbols().eq(bare.symbols()));
        assert_eq!((bare.soname(), bare.libraries().collect()), (Some("libsample.so"), vec!["libc.so.6"]));
        let find = |name| bare.symbols().find(|symbol| symbol.name == name).unwrap();
        assert!(find("greet").is_function() && find("total").is_variable() && !find("puts").is_defined);
        let greet = find("greet").address;
        assert_eq!(bare.layout.offset_of(greet).and_then(|offset| bare.layout.address_of(offset)), Some(greet));
    }
}

#[test]
fn a_layout_needs_only_the_start_of_the_file() {
    let bytes = library("gnu");
    let within =
        |end| Layout::read(|offset, length| bytes[..end][offset as usize..].iter().take(length).copied().collect());
    assert_eq!(within(4096), Some(Elf::parse(&*bytes).unwrap().layout));
    assert_eq!((within(100), within(10)), (None, None));
}
