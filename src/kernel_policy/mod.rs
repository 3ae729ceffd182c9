//! Finds the kernel policy that forwarded traffic would bypass.
