//! Links the shim so that it depends on no particular libc and is quick to load.

use std::env;

const LINK_ARGUMENTS: &[&str] = &[
    "-nostdlib",
    // glibc then runs the constructor before those of other libraries, which never see ditto's variables.
    "-Wl,-z,initfirst",
    // Each of these saves the loader a mapping or a change of protection.
    "-Wl,-z,norelro",
    "-Wl,-z,noseparate-code",
    // Makes calls between the shim's own functions direct.
    "-Wl,-Bsymbolic",
];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_FEATURE_IMAGE").is_some() {
        // The manifest declares no `cdylib`, so cargo has no narrower way to pass these.
        LINK_ARGUMENTS.iter().for_each(|argument| println!("cargo::rustc-link-arg={argument}"));
    }
}
