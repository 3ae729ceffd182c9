//! Runs the binary as a user would.

use std::fs;
use std::process::{Child, Command, Output};

use anyhow::{Context, Result};

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_cutthru");

/// `cutthru` with these arguments, outside any lab.
pub(crate) fn cutthru(arguments: &[&str]) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(arguments);
    command
}

/// Completes a `setpriv` command, so that it runs `cutthru` without any capability.
pub(crate) fn without_privilege(setpriv: &mut Command) -> &mut Command {
    setpriv.args(["--bounding-set=-all", "--inh-caps=-all", PROGRAM])
}

/// The namespaces, files and running nodes of the lab with this name.
pub(crate) fn leftovers(lab: &str) -> Result<Vec<String>> {
    let list = |path| fs::read_dir(path).map(|entries| entries.flatten().map(|entry| entry.path()));
    let files = list("/run/netns")?.chain(list("/run/cutthru-lab")?);
    let files = files.map(|path| format!("{}/", path.display()));
    let commands = list("/proc")?.filter_map(|path| fs::read_to_string(path.join("cmdline")).ok());
    let marks = [format!("/run/netns/{lab}-"), format!("/run/cutthru-lab/{lab}/")];
    Ok(files.chain(commands).filter(|text| marks.iter().any(|mark| text.contains(mark))).collect())
}

/// How a command ended.
#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Outcome {
    pub(crate) fn of(command: &mut Command) -> Result<Self> {
        Self::from_output(command.output().with_context(|| format!("cannot run {command:?}"))?)
    }

    /// For a child whose outputs are piped.
    pub(crate) fn wait(child: Child) -> Result<Self> {
        Self::from_output(child.wait_with_output()?)
    }

    fn from_output(output: Output) -> Result<Self> {
        let (stdout, stderr) =
            (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
        Ok(Self { code: output.status.code(), stdout, stderr })
    }

    /// Asserts success, and returns the standard output.
    #[track_caller]
    pub(crate) fn success(self) -> String {
        assert_eq!(self.code, Some(0), "\n{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts this exit status, and one line of error that has all these words.
    #[track_caller]
    pub(crate) fn assert_refusal(&self, code: i32, words: &[&str]) {
        assert_eq!((self.code, self.stderr.lines().count()), (Some(code), 1), "{self:?}");
        for word in words {
            assert!(self.stderr.contains(word), "{word:?} is not in {:?}", self.stderr);
        }
    }
}
