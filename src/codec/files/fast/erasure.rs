//! The Reed-Solomon code by which any `k` symbols of a block give back its `k` symbols of data.
//!
//! The low-rate coder evaluates one polynomial, so a recovery symbol does not depend on how many
//! are made. The naive engine is hundreds of times faster than any radio, and spares a small
//! computer the others' 8 MB of tables.

use super::layout::{SYMBOL_LEN, Symbol};
use reed_solomon_simd::{
    Error,
    engine::Naive,
    rate::{LowRateDecoder, LowRateEncoder, RateDecoder, RateEncoder},
};

/// The only size of shard whose layout the library promises to keep: the low bytes of 32 field
/// elements, then their high bytes.
const SHARD_LEN: usize = 64;
const HALF: usize = SYMBOL_LEN / 2;

fn shard(symbol: &Symbol) -> [u8; SHARD_LEN] {
    let mut shard = [0; SHARD_LEN];
    shard[..HALF].copy_from_slice(&symbol[..HALF]);
    shard[SHARD_LEN / 2..][..HALF].copy_from_slice(&symbol[HALF..]);
    shard
}

fn symbol(shard: &[u8]) -> Symbol {
    std::array::from_fn(|at| shard[at / HALF * SHARD_LEN / 2 + at % HALF])
}

/// The first `count` recovery symbols of a block, whose indices follow those of its `data`.
pub(crate) fn encode(data: &[Symbol], count: usize) -> Result<Vec<Symbol>, Error> {
    let mut encoder = LowRateEncoder::new(data.len(), count, SHARD_LEN, Naive::new(), None)?;
    data.iter().try_for_each(|symbol| encoder.add_original_shard(shard(symbol)))?;
    Ok(encoder.encode()?.recovery_iter().map(symbol).collect())
}

/// The data of a block, from as many different symbols as it has, each with its index.
pub(crate) fn decode(held: &[(u16, Symbol)]) -> Result<Vec<Symbol>, Error> {
    let size = held.len();
    let mut data = vec![[0; SYMBOL_LEN]; size];
    let mut recoveries = 0;
    for (index, symbol) in held {
        match data.get_mut(usize::from(*index)) {
            Some(place) => *place = *symbol,
            None => recoveries = recoveries.max(usize::from(*index) - size + 1),
        }
    }
    if recoveries == 0 {
        return Ok(data);
    }
    let mut decoder = LowRateDecoder::new(size, recoveries, SHARD_LEN, Naive::new(), None)?;
    for (index, symbol) in held {
        match usize::from(*index).checked_sub(size) {
            None => decoder.add_original_shard((*index).into(), shard(symbol))?,
            Some(recovery) => decoder.add_recovery_shard(recovery, shard(symbol))?,
        }
    }
    for (index, restored) in decoder.decode()?.restored_original_iter() {
        data[index] = symbol(restored);
    }
    Ok(data)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{
        files::fast::layout::{INDICES, symbols},
        text::hex,
    };

    /// The field as `docs/fast-protocol.md` defines it, with none of the library's machinery.
    mod field {
        const BASIS: [u16; 16] = [
            0x0001, 0xACCA, 0x3C0E, 0x163E, 0xC582, 0xED2E, 0x914C, 0x4012, 0x6C98, 0x10D8, 0x6A72,
            0xB900, 0xFDB8, 0xFB34, 0xFF38, 0x991E,
        ];

        pub fn element(number: usize) -> u16 {
            (0..16).filter(|bit| number >> bit & 1 == 1).fold(0, |sum, bit| sum ^ BASIS[bit])
        }

        pub fn mul(a: u16, b: u16) -> u16 {
            (0..16)
                .rev()
                .fold(0, |sum, bit| (sum << 1) ^ ((sum >> 15) * 0x2D) ^ ((b >> bit & 1) * a))
        }

        pub fn div(a: u16, b: u16) -> u16 {
            (1..16)
                .fold((a, b), |(product, power), _| {
                    (mul(product, mul(power, power)), mul(power, power))
                })
                .0
        }
    }

    fn word(symbol: &Symbol, at: usize) -> u16 {
        field::element(u16::from_le_bytes([symbol[at], symbol[at + HALF]]).into())
    }

    #[test]
    fn recovery_symbols_are_the_values_of_the_documented_polynomial() {
        let data: Vec<Symbol> = symbols(&(0..130).collect::<Vec<u8>>()).collect();
        let (points, recovery) = (data.len().next_power_of_two(), encode(&data, 300).unwrap());
        for (number, at) in [(0, 0), (1, 13), (8, 5), (299, 7)] {
            let x = field::element(points + number);
            let term = |i: usize| {
                (0..points).filter(|&j| j != i).fold(word(&data[i], at), |term, j| {
                    field::div(field::mul(term, x ^ field::element(j)), field::element(i ^ j))
                })
            };
            let value = (0..data.len()).fold(0, |sum, i| sum ^ term(i));
            assert_eq!(word(&recovery[number], at), value, "symbol {number}, word {at}");
        }
    }

    #[test]
    fn the_documented_vector_holds() {
        let text = b"The quick brown fox jumps over the lazy dog, and back again.";
        let recovery = encode(&symbols(text).collect::<Vec<_>>(), 2).unwrap();
        assert_eq!(
            recovery.iter().map(|symbol| hex(symbol)).collect::<Vec<_>>(),
            [
                "30e8914cbb61d2b37d7c27307065e01a03e62efa092be3292d19e623",
                "2f14b66ddf96312a3b199cfeaa6de513feee1c06fd1aea171719ee1c"
            ]
        );
    }

    #[test]
    fn any_symbols_will_do() {
        let mut chance = fastrand::Rng::with_seed(1);
        for (size, indices) in [(1, 5), (2, 3), (429, 600), (2048, 8192), (33, INDICES)] {
            let mut all = vec![[0; SYMBOL_LEN]; size];
            chance.fill(all.as_flattened_mut());
            all.extend(encode(&all, usize::from(indices) - size).unwrap());
            let held = chance.choose_multiple((0..indices).zip(all.iter().copied()), size);
            assert!(decode(&held).unwrap() == all[..size], "{size} of {indices}");
        }
    }
}
