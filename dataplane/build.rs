//! Compiles each `*.bpf.c` in `src/xdp/bpf`, for the crate to embed.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=src/xdp/bpf");
    let Some(out) = env::var_os("CARGO_FEATURE_AF_XDP").and(env::var_os("OUT_DIR")) else {
        return Ok(());
    };
    for entry in fs::read_dir("src/xdp/bpf")? {
        let source = entry?.path();
        let Some(name) = source.file_name().filter(|_| source.extension() == Some("c".as_ref()))
        else {
            continue;
        };
        let status = Command::new("clang")
            .args(["-target", "bpf", "-O2", "-g", "-Wall", "-Wextra", "-Werror", "-c"])
            .arg(&source)
            .arg("-o")
            .arg(PathBuf::from(&out).join(name).with_extension("o"))
            .status()
            .map_err(|error| io::Error::other(format!("cannot run clang ({error}); install it")))?;
        if !status.success() {
            return Err(io::Error::other(format!("clang cannot compile {}", source.display())));
        }
    }
    Ok(())
}
