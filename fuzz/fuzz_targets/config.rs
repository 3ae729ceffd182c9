//! The configuration file: a refusal names a line of the file, and what is accepted starts a node.

#![no_main]

use control::{Node, Options};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match config::parse(bytes) {
    Ok(config) => {
        assert!(config.ports.len() <= dataplane::MAX_PORTS);
        assert!(config.ports.iter().all(|port| port.labels.min <= port.labels.max));
        Node::new(&config, Options::seeded(0));
    }
    Err(fault) => {
        assert!(!fault.message.is_empty());
        let lines = bytes.split(|byte| b"\r\n".contains(byte)).count();
        assert!(fault.line.is_some_and(|line| (1..=lines).contains(&line)), "{fault:?}");
    }
});
