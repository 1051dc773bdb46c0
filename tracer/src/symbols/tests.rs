use std::process::Command;

use super::*;
use crate::elf::Elf;

const SOURCE: &str = "long zeroed[4], i = 1;
static inline __attribute__((always_inline)) void inner(void) { __builtin_trap(); }
void outer(void) { inner(); }
int main(void) { static volatile int count; return count; }
";

fn build(flags: &[&str]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("sample.c"), SOURCE).unwrap();
    let mut compiler = Command::new("gcc");
    compiler.args(["-O1", "-fcf-protection=none", "sample.c"]).args(flags).current_dir(&folder);
    assert!(compiler.status().unwrap().success());
    std::fs::read(folder.path().join("a.out")).unwrap()
}

fn address(bytes: &[u8], name: &str) -> u64 {
    let elf = Elf::parse(bytes).unwrap();
    elf.symbols().find(|symbol| symbol.name.split('.').next() == Some(name)).unwrap().address
}

#[test]
fn code_has_inlined_frames_and_lines() {
    for flags in [&["-g"][..], &["-g", "-gz", "-no-pie"]] {
        let bytes = build(flags);
        let frames = Module::new("sample".into(), bytes.clone()).frames(address(&bytes, "outer"));
        let found: Vec<_> = frames.iter().map(|frame| (frame.function.as_deref(), frame.line, frame.inlined)).collect();
        assert_eq!(found, [(Some("inner"), Some(2), true), (Some("outer"), Some(3), false)]);
        assert!(frames[1].to_string().ends_with("/sample.c:3"));
    }
}

#[test]
fn code_falls_back_on_symbols_and_then_on_the_module() {
    let bytes = build(&[]);
    let outer = address(&bytes, "outer");
    let shown = |bytes| Module::new("/bin/sample".into(), bytes).frames(outer)[0].to_string();
    assert_eq!(shown(bytes.clone()), "outer in sample");
    assert_eq!(shown(build(&["-s"])), format!("sample+{outer:#x}"));
    assert_eq!(shown(bytes[..100].to_vec()), format!("sample+{outer:#x}"));
}

#[test]
fn variables_have_their_source_names() {
    let bytes = build(&["-no-pie"]);
    let module = Module::new("sample".into(), bytes.clone());
    let shown = |name, offset| module.variable(address(&bytes, name) + offset).unwrap().to_string();
    assert_eq!([shown("zeroed", 24), shown("i", 0), shown("count", 0)], ["zeroed+24", "i", "count"]);
    assert_eq!(module.address_of(0), Some(module.extent().start));
    assert_eq!(module.variable(module.extent().end), None);
}
