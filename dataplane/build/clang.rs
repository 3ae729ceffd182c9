//! How clang is run on a BPF program. The build uses this, and so does the test that tries each
//! program with other versions of clang.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

/// The options that clang needs to read our headers. `generated` and `libbpf` are folders of more.
pub(crate) fn include_flags(clang: &str, generated: &str, libbpf: &str) -> Vec<String> {
    let mut flags = Vec::from(["-target", "bpf"].map(String::from));
    flags.extend(["bpf/common", generated, libbpf].map(|folder| format!("-I{folder}")));
    // Debian keeps <asm/types.h> in a folder for each architecture, which a BPF target lacks.
    let search = Command::new(clang).args(["-v", "-E", "-xc", "/dev/null"]).output();
    let search = search.map(|output| output.stderr).unwrap_or_default();
    let folders = String::from_utf8_lossy(&search);
    let folders = folders.lines().filter(|line| line.starts_with(" /")).map(str::trim);
    let has_asm = |folder: &&str| Path::new(folder).join("asm").is_dir();
    flags.extend(folders.filter(has_asm).map(|folder| format!("-idirafter{folder}")));
    flags
}

/// The command that compiles one program for a machine whose architecture Rust calls `arch`.
pub(crate) fn compile(clang: &str, includes: &[String], arch: &str, source: &Path) -> Command {
    let mut command = Command::new(clang);
    command.args(includes).args((arch == "x86_64").then_some("-D__TARGET_ARCH_x86"));
    // Version 3 spills half words, which the verifier refuses without CAP_PERFMON.
    command.args(["-mcpu=v2", "-O2", "-g", "-fno-strict-aliasing", "-Wall", "-Wextra"]);
    command.arg("-c").arg(source);
    command
}

/// Every `bpf/*/*.bpf.c`.
pub(crate) fn programs() -> io::Result<Vec<PathBuf>> {
    let mut programs = Vec::new();
    for folder in fs::read_dir("bpf")?.filter_map(|entry| fs::read_dir(entry.ok()?.path()).ok()) {
        let files = folder.filter_map(|entry| Some(entry.ok()?.path()));
        programs.extend(files.filter(|file| file.extension() == Some("c".as_ref())));
    }
    Ok(programs)
}
