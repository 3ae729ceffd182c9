//! real_ports
