//! Synonymous Flow Label control, and loss measurement with those labels.
