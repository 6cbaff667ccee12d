//! Taking binary fields from the front of a packet. Numbers are big-endian.

/// Every method gives `None` if the field is cut short.
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// A number that [`put_difference`] has written against `base`.
    pub fn difference(&mut self, base: u64) -> Option<u64> {
        let zigzag = self.varint()?;
        if zigzag & 1 == 0 {
            base.checked_add(zigzag / 2)
        } else {
            base.checked_sub(zigzag.div_ceil(2))
        }
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Unsigned LEB128 of up to nine bytes.
    pub fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..63).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }
}

pub(crate) fn put_varint(wire: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        wire.push(value as u8 | 0x80);
        value >>= 7;
    }
    wire.push(value as u8);
}

/// Writes how `value` differs from `base`: 0, -1, 1 and -2 as the varints 0, 1, 2 and 3.
pub(crate) fn put_difference(wire: &mut Vec<u8>, value: u64, base: u64) {
    put_varint(wire, value.abs_diff(base) * 2 - u64::from(value < base));
}
