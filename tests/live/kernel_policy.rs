//! kernel_policy
