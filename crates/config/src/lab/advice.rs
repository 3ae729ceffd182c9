//! What the author of a lab file is told about a faulty value, or a key out of place.

use crate::advice::CONFIGURATION;
use crate::document::Advice;

pub(super) const LAB: Advice = Advice { remedy, home };

fn home(key: &str) -> Option<&'static str> {
    // These are more likely to be meant as a lab's own.
    let is_setting = (CONFIGURATION.home)(key).is_some() && !matches!(key, "name" | "from" | "to");
    is_setting.then_some("to a configuration file, and give that to `lab up -c`")
}

fn remedy(key: &str, _written: &str) -> Option<String> {
    let remedy = match key {
        "hosts" | "nodes" => r#"give a list of names in quotes, as in ["a", "b"]"#,
        "links" => r#"give a list of lists of names in quotes, as in [["a", "b"], ["b", "c"]]"#,
        "routing" => r#"give "static" or "ospf", in quotes"#,
        _ => return None,
    };
    Some(remedy.to_owned())
}
