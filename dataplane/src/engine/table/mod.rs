//! The engine's tables. They grow only by command, and by a bounded step each time.

mod admissions;
pub(crate) mod detector;
mod flows;
pub(crate) mod huge_pages;
mod labels;
mod sfl;

pub(crate) use admissions::AdmissionTable;
pub(crate) use detector::Detector;
pub(crate) use flows::{FlowTable, Key, Lookup};
pub(crate) use labels::{Action, Binding, LabelTable, Slot};
pub(crate) use sfl::SflTable;
