//! Set-ups that real routers have. In each, a node must do what Linux does.

mod offload;
