//! The `cutthru` program.

fn main() -> std::process::ExitCode {
    cutthru::cli::main()
}
