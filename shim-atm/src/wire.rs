//! Reads a named field out of a header.

use core::ops::Range;

/// A field's position in its header, in bytes.
pub(crate) type Field = Range<usize>;

/// The bytes of a field that is `N` long. With a constant field, this compiles to one load.
#[inline(always)]
pub(crate) fn read<const N: usize>(header: &[u8], field: Field) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&header[field]);
    bytes
}
