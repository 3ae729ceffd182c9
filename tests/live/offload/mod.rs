//! What holds for the XDP program in particular. Most other tests run with it too.

mod differential;
mod full_table;
mod hosts;
mod order;
mod script;
mod testbed;
