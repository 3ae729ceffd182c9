//! Compiles each `*.bpf.c` in `src/xdp/bpf` and `src/rig` for the crate to embed, and generates
//! what C and Rust have to agree on: the counters for C, and the maps' layout for Rust.

#[cfg(feature = "af-xdp")]
#[path = "src/counter.rs"]
#[expect(dead_code, unreachable_pub, reason = "only the list of counters is needed here")]
mod counter;

#[cfg(not(feature = "af-xdp"))]
fn main() {
    println!("cargo::rerun-if-changed=build.rs");
}

#[cfg(feature = "af-xdp")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    use std::path::PathBuf;
    use std::process::Command;
    use std::{env, fs};

    use counter::Counter;

    const PRODUCT: &str = "bpf";
    const BENCHMARK: &str = "bpf/bench";
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let flags = [
        "-target",
        "bpf",
        "-I",
        PRODUCT,
        "-I",
        "bpf/common",
        "-I",
        "bpf/offload",
        "-I",
        &env::var("OUT_DIR")?,
    ];

    let names: String = Counter::ALL.iter().map(|c| c.name().to_uppercase() + ", ").collect();
    fs::write(out.join("counters.h"), format!("enum {{ {names}COUNTERS }};\n"))?;

    for (folder, bindings) in [(PRODUCT, "layout.rs"), (BENCHMARK, "rig_layout.rs")] {
        println!("cargo::rerun-if-changed={folder}");
        bindgen::builder()
            .header(format!("{folder}/layout.h"))
            .clang_args(flags)
            .allowlist_file(".*layout.h")
            // The `layout.rs` that includes the bindings defines these as atomics.
            .blocklist_type("shared_.*")
            .generate_comments(false)
            .generate()?
            .write_to_file(out.join(bindings))?;
    }

    for entry in fs::read_dir("bpf/steer")?
        .chain(fs::read_dir("bpf/offload")?)
        .chain(fs::read_dir(BENCHMARK)?)
    {
        let source = entry?.path();
        let Some(name) = source.file_name().filter(|_| source.extension() == Some("c".as_ref()))
        else {
            continue;
        };
        let status = Command::new("clang")
            .args(flags)
            // Version 3 spills half words, which the verifier refuses without CAP_PERFMON.
            .args(["-mcpu=v2", "-O2", "-g", "-fno-strict-aliasing", "-Wall", "-Wextra", "-Werror"])
            .arg("-c")
            .arg(&source)
            .arg("-o")
            .arg(out.join(name).with_extension("o"))
            .status()
            .map_err(|error| format!("cannot run clang ({error}); install it"))?;
        if !status.success() {
            return Err(format!("clang cannot compile {}", source.display()).into());
        }
    }
    Ok(())
}
