//! The man pages, the completions, the systemd unit and the Debian package.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::CommandFactory;
use cutthru::cli::Cli;
use tempfile::{TempDir, tempdir};

const CUTTHRU: &str = env!("CARGO_BIN_EXE_cutthru");

#[test]
fn every_command_has_a_man_page_with_its_options() -> Result<()> {
    let share = manual()?;
    for command in Cli::command().get_subcommands().filter(|command| !command.is_hide_set()) {
        let page = render(&share, &format!("man1/cutthru-{}.1", command.get_name()))?;
        let shown = command.get_arguments().filter(|argument| !argument.is_hide_set());
        for option in shown.filter_map(clap::Arg::get_long) {
            assert!(page.contains(&format!("--{option}")), "no --{option} in {page}");
        }
    }
    assert!(render(&share, "man1/cutthru.1")?.contains("cutthru-demo(1)"));
    assert!(render(&share, "man1/cutthru-lab-up.1")?.contains("--nodes"));
    Ok(())
}

#[test]
fn the_configurations_man_page_has_every_key() -> Result<()> {
    let page = render(&manual()?, "man5/cutthru.toml.5")?;
    let settings = include_str!("configs/0.1-every-key.toml").lines();
    let keys: Vec<_> = settings.filter_map(|line| Some(line.split_once(" = ")?.0)).collect();
    assert!(keys.len() > 20, "{keys:?}");
    for key in keys {
        let is_entry = |line: &str| line.trim_start().starts_with(&format!("{key} = "));
        assert!(page.lines().any(is_entry), "no {key} in {page}");
    }
    Ok(())
}

#[test]
fn bash_completes_commands_and_options() -> Result<()> {
    let share = manual()?;
    let complete = |words: &str| {
        let script = format!(
            r#"source "$0"; COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _cutthru cutthru "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[@]}}""#
        );
        let completions = share.path().join("bash-completion/completions/cutthru");
        output(Command::new("bash").args(["-c", &script]).arg(completions))
    };
    assert_eq!(complete("cutthru rel")?, "reload\n");
    assert_eq!(complete("cutthru run --by")?, "--bypass-kernel-policy\n");
    Ok(())
}

#[test]
fn a_directory_that_cannot_be_written_gets_one_line() -> Result<()> {
    let refusal = Command::new(CUTTHRU).args(["manual", "/dev/null"]).output()?;
    let message = String::from_utf8(refusal.stderr)?;
    assert_eq!((refusal.status.code(), message.lines().count()), (Some(1), 1), "{message}");
    assert!(message.contains("cannot write /dev/null/"), "{message}");
    Ok(())
}

#[test]
fn the_unit_passes_systemd_analyze_verify() -> Result<()> {
    let share = manual()?;
    // systemd also looks for the program and the man pages, which are not installed.
    let unit = share.path().join("cutthru.service");
    let text = include_str!("../packaging/cutthru.service");
    fs::write(&unit, text.replace("/usr/bin/cutthru", CUTTHRU))?;
    let verdict = Command::new("systemd-analyze")
        .arg("verify")
        .arg(unit)
        .env("MANPATH", share.path().join("man"))
        .output()
        .context("cannot run systemd-analyze; install systemd")?;
    // An unknown key is only a warning, so the exit status is not enough.
    let said = String::from_utf8([verdict.stdout, verdict.stderr].concat())?;
    assert!(verdict.status.success() && !said.contains("cutthru"), "{said}");
    Ok(())
}

#[test]
fn the_package_holds_a_working_program_and_all_that_goes_with_it() -> Result<()> {
    let work = tempdir()?;
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/package");
    let package =
        output(Command::new(script).args(["--binary", CUTTHRU, "--output"]).arg(work.path()))?;
    let root = work.path().join("root");
    output(Command::new("dpkg-deb").args(["--raw-extract", package.trim_end()]).arg(&root))?;

    let sums = fs::read_to_string(root.join("DEBIAN/md5sums"))?;
    for file in [
        "lib/systemd/system/cutthru.service",
        "wireshark/plugins/cutthru.lua",
        "usr/share/man/man1/cutthru.1.gz",
        "usr/share/man/man5/cutthru.toml.5.gz",
        "usr/share/bash-completion/completions/cutthru",
        "usr/share/zsh/vendor-completions/_cutthru",
        "usr/share/fish/vendor_completions.d/cutthru.fish",
        "usr/share/doc/cutthru/docs/installing.md",
        "usr/share/doc/cutthru/examples/labs/ring.toml",
        "usr/share/doc/cutthru/LICENSE-MIT",
        "usr/share/doc/cutthru/LICENSE-APACHE",
    ] {
        assert!(sums.lines().any(|line| line.ends_with(file)), "no {file} in {sums}");
    }
    let depends = output(Command::new("dpkg-deb").args(["-f", package.trim_end(), "Depends"]))?;
    assert!(depends.contains("libc6 (>= ") && depends.contains("iproute2"), "{depends}");

    let config = fs::read_to_string(root.join("DEBIAN/conffiles"))?;
    let config = root.join(config.trim_end().trim_start_matches('/'));
    output(Command::new(root.join("usr/bin/cutthru")).args(["check", "eth1", "-c"]).arg(config))?;
    Ok(())
}

fn manual() -> Result<TempDir> {
    let share = tempdir()?;
    output(Command::new(CUTTHRU).arg("manual").arg(share.path()))?;
    Ok(share)
}

/// A page as plain text, in lines so long that no word is broken.
fn render(share: &TempDir, page: &str) -> Result<String> {
    let page = share.path().join("man").join(page);
    output(Command::new("groff").args(["-man", "-Tascii", "-P-cbou", "-rLL=999n"]).arg(page))
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}; install it"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
