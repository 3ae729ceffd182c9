//! Configuration and lab files: a refusal names a line of the file, and what is accepted is usable.

#![no_main]

use std::collections::BTreeSet;

use config::{Fault, LabFile};
use control::config::Config;
use control::{Node, Options};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match config::parse(bytes) {
        Ok(config) => check_config(bytes, config),
        Err(fault) => check_fault(bytes, &fault),
    }
    match config::parse_lab(bytes) {
        Ok(lab) => check_lab(&lab),
        Err(fault) => check_fault(bytes, &fault),
    }
});

fn check_config(bytes: &[u8], config: Config) {
    assert!(config.ports.len() <= dataplane::MAX_PORTS);
    assert!(config.ports.iter().all(|port| port.labels.min <= port.labels.max));
    assert!(config::warnings(&config).len() <= config.ports.len());
    Node::new(&config, Options::seeded(0));
    // `lab up --offload` edits the text, once it has been decoded.
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(['\0', '\r', '\u{FEFF}'])
    {
        let edited = config::with_offload(text).unwrap();
        assert_eq!(config::parse(edited.as_bytes()).unwrap(), Config { offload: true, ..config });
    }
}

/// The names become parts of paths, and words in commands that root runs.
fn check_lab(lab: &LabFile) {
    let members: BTreeSet<_> = lab.hosts.iter().chain(&lab.nodes).collect();
    assert_eq!(members.len(), lab.hosts.len() + lab.nodes.len());
    assert_eq!(members, lab.links.iter().flatten().collect());
    for name in members {
        assert!(name.starts_with(|c: char| c.is_ascii_alphabetic()));
        assert!(name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)));
    }
    assert!((1..=LabFile::MAX_MEMBERS).contains(&lab.nodes.len()));
    assert!(lab.hosts.len() <= LabFile::MAX_MEMBERS && lab.links.len() <= LabFile::MAX_LINKS);
    for link in &lab.links {
        assert!(link.len() >= 2 && BTreeSet::from_iter(link).len() == link.len());
    }
}

fn check_fault(bytes: &[u8], fault: &Fault) {
    assert!(!fault.message.is_empty());
    let lines = bytes.split(|byte| b"\r\n".contains(byte)).count();
    assert!(fault.line.is_some_and(|line| (1..=lines).contains(&line)), "{fault:?}");
}
