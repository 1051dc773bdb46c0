//! Builds the engine and the shim, which the tracer embeds so that one file is the whole installation.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const TARGET: &str = "x86_64-unknown-linux-gnu";

/// Builds one package with its `image` feature, and returns the folder of the result.
fn build(workspace: &Path, package: &str, selection: &[&str], rustc_arguments: &[&str]) -> PathBuf {
    // The shim's two libraries have the same file name.
    let folder = if selection.contains(&"sketch") { "sketch" } else { "embedded" };
    let folder = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join(folder);
    let mut cargo = Command::new(env::var_os("CARGO").expect("cargo sets CARGO"));
    cargo.current_dir(workspace).args(["rustc", "--package", package, "--features", "image"]).args(selection);
    cargo
        .args(["--profile", "embedded", "--target", TARGET, "--target-dir"])
        .arg(&folder)
        .arg("--")
        .args(rustc_arguments);
    // The outer build's flags must not apply: with `target-cpu=native` the engine would clobber the program's AVX
    // registers, and coverage or sanitizer runtimes need a C library.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-cpu=x86-64");
    for inherited in ["RUSTFLAGS", "RUSTC_WORKSPACE_WRAPPER", "CLIPPY_ARGS", "CARGO_BUILD_BUILD_DIR"] {
        cargo.env_remove(inherited);
    }
    if package == "ditto-preload" {
        // Only this removes the shim's reference to a personality routine, so no setting may turn it off.
        cargo.env("CARGO_PROFILE_EMBEDDED_LTO", "true");
    }
    let status = cargo.status().expect("cargo can be run");
    assert!(status.success(), "building {package} failed");
    folder.join(TARGET).join("embedded")
}

fn main() {
    let manifest = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").expect("cargo sets CARGO_MANIFEST_DIR"));
    let workspace = manifest.parent().expect("the tracer lies in the workspace");
    for input in ["engine", "rewriter", "preload", "format", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", workspace.join(input).display());
    }
    let script = format!("-Clink-arg=-Wl,-T,{}", workspace.join("engine/image.ld").display());
    let base = format!("-Clink-arg=-Wl,--defsym=image_start={:#x}", ditto_format::layout::IMAGE.start);
    let link = ["-Crelocation-model=static", "-Clink-arg=-nostdlib", "-Clink-arg=-static", &base, &script];
    let engine = build(workspace, "ditto-engine", &["--bin", "ditto-engine"], &link).join("ditto-engine");
    let shim = build(workspace, "ditto-preload", &["--lib", "--crate-type", "cdylib"], &[]).join("libditto_preload.so");
    let sketching = ["--lib", "--crate-type", "cdylib", "--features", "sketch"];
    let sketch_shim = build(workspace, "ditto-preload", &sketching, &[]).join("libditto_preload.so");
    println!("cargo::rustc-env=DITTO_SKETCH_SHIM={}", sketch_shim.display());
    println!("cargo::rustc-env=DITTO_ENGINE={}", engine.display());
    println!("cargo::rustc-env=DITTO_SHIM={}", shim.display());
}
