//! What a lab owns, written down so that exactly that can be removed, even by another process.
//!
//! Each lab has a directory with its nodes' files and a list of its namespaces. The list is locked
//! while a process holds the lab. An unlocked one that was not left standing belongs to a process
//! that was killed, and the next lab to be built clears it away.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use api::Socket;
use rustix::process::{Pid, Signal, getpid, kill_process};

use crate::namespace::{self, Namespace};

/// The name of a lab that is given no other.
#[doc(hidden)]
pub const DEFAULT_NAME: &str = "lab";
const ROOT: &str = "/run/cutthru-lab";
const LIST: &str = "namespaces";
const STANDING: &str = "standing";
/// How long a process gets to obey each signal.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// The hold on a lab. Dropping it removes the lab, unless that is standing.
#[derive(Debug)]
pub(crate) struct Inventory {
    name: String,
    /// Held for its lock.
    _list: File,
    keep: bool,
}

impl Inventory {
    pub(crate) fn create(name: &str) -> Result<Self> {
        remove_abandoned();
        let directory = directory(name);
        DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
        let list = match File::create_new(directory.join(LIST)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let down = lab_command(name, "down");
                bail!("the lab {name} is already up; run `cutthru {down}`, or give another --name")
            }
            list => list?,
        };
        list.lock()?;
        Ok(Self { name: name.to_owned(), _list: list, keep: false })
    }

    /// Takes hold of an existing lab, if there is one.
    pub(crate) fn open(name: &str) -> Result<Option<Self>> {
        let list = match File::open(directory(name).join(LIST)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            list => list?,
        };
        ensure!(list.try_lock().is_ok(), "the lab {name} is busy; try again in a moment");
        let exists = list.metadata()?.nlink() > 0;
        Ok(exists.then(|| Self { name: name.to_owned(), _list: list, keep: true }))
    }

    pub(crate) fn directory(&self) -> PathBuf {
        directory(&self.name)
    }

    pub(crate) fn add_namespace(&self, member: &str) -> Result<Namespace> {
        add_namespace(&self.name, member)
    }

    pub(crate) fn leave_standing(&mut self) -> Result<()> {
        File::create(self.directory().join(STANDING))?;
        self.keep = true;
        Ok(())
    }

    /// Ends whatever runs in the lab's namespaces, and deletes them and the directory.
    pub(crate) fn remove(&mut self) -> Result<()> {
        self.keep = true;
        let _lock = lock_for_change(&self.name)?;
        let namespaces: Vec<_> = namespaces(&self.name)?.into_iter().map(|entry| entry.1).collect();
        end_processes(&namespaces);
        namespaces.iter().for_each(remove_node_files);
        let delete = |namespace: &Namespace| format!("netns delete {}\n", namespace.name());
        if !namespaces.is_empty() {
            namespace::ip(&["-force"], &namespaces.iter().map(delete).collect::<String>())?;
        }
        Ok(fs::remove_dir_all(self.directory())?)
    }
}

impl Drop for Inventory {
    fn drop(&mut self) {
        if !self.keep
            && let Err(error) = self.remove()
        {
            let _ = writeln!(io::stderr(), "cutthru: cannot remove {}: {error:#}", self.name);
        }
    }
}

/// Makes a namespace that will be removed with the lab.
pub(crate) fn add_namespace(lab: &str, member: &str) -> Result<Namespace> {
    let namespace = Namespace::named(format!("{lab}-{member}"));
    let name = namespace.name();
    let taken = namespace.path().exists();
    ensure!(!taken, "a namespace called {name} exists already; give the lab another --name");
    let mut list = File::options().append(true).open(directory(lab).join(LIST))?;
    namespace::ip(&[], &format!("netns add {name}"))?;
    list.write_all(format!("{member} {}\n", identity(&namespace)?).as_bytes())?;
    Ok(namespace)
}

/// Until the file is closed, no other process changes the lab's links or removes it.
pub(crate) fn lock_for_change(lab: &str) -> Result<File> {
    let directory = File::open(directory(lab)).ok().with_context(|| not_up(lab))?;
    directory.lock()?;
    Ok(directory)
}

/// A lab's namespaces by member, without any that have since been deleted or replaced.
pub(crate) fn namespaces(lab: &str) -> Result<Vec<(String, Namespace)>> {
    let list = fs::read_to_string(directory(lab).join(LIST)).ok().with_context(|| not_up(lab))?;
    let still_ours = |line: &str| {
        let (member, recorded) = line.split_once(' ')?;
        let namespace = Namespace::named(format!("{lab}-{member}"));
        (identity(&namespace).ok()? == recorded).then(|| (member.to_owned(), namespace))
    };
    Ok(list.lines().filter_map(still_ours).collect())
}

fn not_up(lab: &str) -> String {
    let others = match &names()[..] {
        [] => String::new(),
        _ => ", or see `cutthru lab list`".to_owned(),
    };
    format!("the lab {lab} is not up; start it with `cutthru {}`{others}", lab_command(lab, "up"))
}

/// The arguments that apply `subcommand` to this lab, for a hint that can be pasted.
#[doc(hidden)]
pub fn lab_command(lab: &str, subcommand: &str) -> String {
    match lab {
        DEFAULT_NAME => format!("lab {subcommand}"),
        _ => format!("lab --name {lab} {subcommand}"),
    }
}

/// The labs that exist, in order.
pub(crate) fn names() -> Vec<String> {
    let entries = fs::read_dir(ROOT).into_iter().flatten().flatten();
    let labs = entries.filter(|entry| entry.path().join(LIST).exists());
    let mut names: Vec<_> = labs.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    names
}

pub(crate) fn is_standing(lab: &str) -> bool {
    directory(lab).join(STANDING).exists()
}

pub(crate) fn directory(lab: &str) -> PathBuf {
    Path::new(ROOT).join(lab)
}

/// Names and inode numbers are both reused, so the time of creation is part of it.
fn identity(namespace: &Namespace) -> io::Result<String> {
    let file = fs::metadata(namespace.path())?;
    Ok(format!("{} {}.{:09}", file.ino(), file.ctime(), file.ctime_nsec()))
}

fn remove_abandoned() {
    for entry in fs::read_dir(ROOT).into_iter().flatten().flatten() {
        let is_standing = || entry.path().join(STANDING).exists();
        // An empty list may be about to be locked by its maker.
        let in_use = fs::metadata(entry.path().join(LIST)).is_ok_and(|list| list.len() > 0);
        if in_use
            && !is_standing()
            && let Ok(Some(mut inventory)) = Inventory::open(&entry.file_name().to_string_lossy())
        {
            // Its maker may have left it standing just before we took the lock.
            inventory.keep = is_standing();
        }
    }
}

/// A namespace lives on, nameless, for as long as a process runs in it.
fn end_processes(namespaces: &[Namespace]) {
    let inodes: Vec<_> = namespaces.iter().filter_map(|space| inode(&space.path())).collect();
    for signal in [Signal::TERM, Signal::KILL] {
        for process in processes_in(&inodes) {
            // It may have ended by itself.
            let _ = kill_process(process, signal);
        }
        let start = Instant::now();
        while !processes_in(&inodes).is_empty() && start.elapsed() < EXIT_TIMEOUT {
            thread::sleep(Duration::from_millis(10));
        }
    }
}

/// What a node leaves for its successor. The files are named after the namespace's inode, which
/// an unrelated namespace will get next.
fn remove_node_files(namespace: &Namespace) {
    if let Ok(socket) = namespace.enter(|| Socket::default().path()) {
        // Usually there are none.
        let _ = fs::remove_file(socket.with_added_extension("resting"));
        let _ = fs::remove_file(socket);
    }
}

fn processes_in(namespaces: &[(u64, u64)]) -> Vec<Pid> {
    let inside = |entry: fs::DirEntry| {
        let process = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let namespace = inode(&entry.path().join("ns/net"))?;
        (namespaces.contains(&namespace) && process != getpid()).then_some(process)
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(inside).collect()
}

fn inode(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|file| (file.dev(), file.ino()))
}
