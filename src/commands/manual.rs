//! `cutthru manual`: man pages and shell completions.
//!
//! They are made from the command line's definition and from the commented configuration file, so
//! they cannot fall behind either.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

const SOURCE: &str = concat!("cutthru ", env!("CARGO_PKG_VERSION"));
const COMMENTED_CONFIG: &str = include_str!("../../packaging/cutthru.toml");
/// Where each shell looks, below a `share` directory.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/cutthru"),
    (Shell::Zsh, "zsh/site-functions/_cutthru"),
    (Shell::Fish, "fish/vendor_completions.d/cutthru.fish"),
];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to put them, such as /usr/local/share
    #[arg(value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

/// Writes the pages and completions of `command`, which is the whole command line.
pub(crate) fn write_all(Args { directory }: Args, command: Command) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    write_command_pages(&command, &directory)?;
    write(&directory.join("man/man5/cutthru.toml.5"), config_page().render().as_bytes())?;
    for (shell, place) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "cutthru", &mut script);
        write(&directory.join(place), &script)?;
    }
    Ok(writeln!(io::stdout(), "wrote the man pages, and completions for bash, zsh and fish")?)
}

fn write_command_pages(command: &Command, directory: &Path) -> Result<()> {
    let man = Man::new(command.clone()).source(SOURCE);
    let mut page = Vec::new();
    man.render(&mut page)?;
    Roff::new()
        .control("SH", ["EXIT STATUS"])
        .text([roman("0 when done, 1 on failure, 2 for wrong usage or configuration.")])
        .control("SH", ["SEE ALSO"])
        .text([bold("cutthru"), roman("(1), "), bold("cutthru.toml"), roman("(5)")])
        .to_writer(&mut page)?;
    write(&directory.join("man/man1").join(man.get_filename()), &page)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_command_pages(command, directory))
}

fn config_page() -> Roff {
    let mut page = Roff::new();
    page.control("TH", ["cutthru.toml", "5", " ", SOURCE])
        .control("SH", ["NAME"])
        .text([roman("cutthru.toml - the configuration of a cutthru node")])
        .control("SH", ["SYNOPSIS"])
        .text([bold("/etc/cutthru/cutthru.toml")])
        .control("SH", ["DESCRIPTION"])
        .text([roman(
            "The file is TOML. An unknown key is an error, and times are in seconds. Each setting \
             below shows its default, unless it is marked as an example.",
        )])
        .control("SH", ["SETTINGS"]);
    // The first paragraph speaks of the file's own comments.
    for paragraph in COMMENTED_CONFIG.split("\n\n").skip(1) {
        describe_settings(paragraph, &mut page);
    }
    page.control("SH", ["SEE ALSO"]).text([
        bold("cutthru-run"),
        roman("(1), "),
        bold("cutthru-check"),
        roman("(1), "),
        bold("cutthru-reload"),
        roman("(1)"),
    ]);
    page
}

/// A paragraph of the file has prose, as `# Words`, and the settings it explains, as `#key = 1`.
fn describe_settings(paragraph: &str, page: &mut Roff) {
    let (prose, settings): (Vec<_>, Vec<_>) =
        paragraph.lines().partition(|line| line.starts_with("# "));
    page.control("PP", []);
    for setting in &settings {
        page.control("br", []).text([bold(setting.trim_start_matches('#'))]);
    }
    let prose: Vec<_> = prose.iter().map(|line| line.trim_start_matches("# ")).collect();
    if settings.is_empty() {
        page.text([roman(prose.join(" "))]);
    } else {
        page.control("RS", []).text([roman(prose.join(" "))]).control("RE", []);
    }
}

fn write(path: &Path, contents: &[u8]) -> Result<()> {
    let made = path.parent().map_or(Ok(()), fs::create_dir_all);
    made.and_then(|()| fs::write(path, contents)).with_context(|| {
        format!("cannot write {}; name a directory that you may write to", path.display())
    })
}
