//! FANPv2 Neighbor Discovery.
