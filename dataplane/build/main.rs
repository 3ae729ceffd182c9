//! Compiles each program in `bpf/` for the crate to embed, and generates what C and Rust have to
//! agree on: the counters and the wire's constants for C, and the maps' layout for Rust.

#[cfg(feature = "af-xdp")]
mod clang;
#[cfg(feature = "af-xdp")]
mod headers;

#[cfg(not(feature = "af-xdp"))]
fn main() {
    println!("cargo::rerun-if-changed=build");
}

#[cfg(feature = "af-xdp")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    use std::path::Path;
    use std::{env, fs};

    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or("clang".into());
    let (generated, libbpf) = (env::var("OUT_DIR")?, env::var("DEP_BPF_INCLUDE")?);
    println!("cargo::rustc-env=LIBBPF_INCLUDE={libbpf}");
    let (out, includes) =
        (Path::new(&generated), clang::include_flags(&clang, &generated, &libbpf));

    fs::write(out.join("counters.h"), headers::counters())?;
    fs::write(out.join("wire.h"), headers::wire())?;

    let arch = env::var("CARGO_CFG_TARGET_ARCH")?;
    for source in clang::programs()? {
        let object = out.join(source.file_name().unwrap_or_default()).with_extension("o");
        let output =
            clang::compile(&clang, &includes, &arch, &source).arg("-o").arg(object).output();
        let output = output.map_err(|error| format!("cannot run {clang} ({error}); install it"))?;
        // A newer compiler's warning must not fail an installation. The tests deny warnings.
        for line in String::from_utf8_lossy(&output.stderr).lines() {
            println!("cargo::warning={line}");
        }
        if !output.status.success() {
            return Err(format!("{clang} cannot compile {}", source.display()).into());
        }
    }

    for (header, bindings) in
        [("bpf/layout.h", "layout.rs"), ("bpf/bench/layout.h", "rig_layout.rs")]
    {
        bindgen::builder()
            .header(header)
            .clang_args(&includes)
            .allowlist_file(".*layout.h")
            // The `layout.rs` that includes the bindings defines these as atomics.
            .blocklist_type("shared_.*")
            .generate_comments(false)
            .generate()?
            .write_to_file(out.join(bindings))?;
    }
    Ok(())
}
