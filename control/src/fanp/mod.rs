//! FANPv2 Neighbor Discovery (draft-nagami-csr-fanpv2-nd-00).

pub mod message;
