//! Finding the best JPEG of a given size.

use super::decode::Flaw;
use fast_image_resize::{
    FilterType, ResizeAlg, ResizeOptions, Resizer,
    images::{TypedImage, TypedImageRef},
    pixels::U8x3,
};
use image::RgbImage;
use jpeg_encoder::{ColorType, Encoder, SamplingFactor};
use std::ops::RangeInclusive;

/// The JPEG qualities that are tried. Below this range a smaller picture looks better than a coarser one, and above it
/// no one sees the gain.
const QUALITIES: RangeInclusive<u32> = 60..=92;
/// The longer side of the smallest picture that still shows anything.
const LEAST_SIDE: u32 = 16;
/// Lepton repacks no JPEG with a longer side.
const MOST_SIDE: u32 = 16_384;

/// The best JPEG of at most `size` bytes, `exif` included, if there is one.
pub(super) fn best(picture: &RgbImage, exif: Option<&[u8]>, size: u64) -> Option<Vec<u8>> {
    let fitting = |picture: &RgbImage, quality| {
        encode(picture, exif, quality).ok().filter(|jpeg| jpeg.len() as u64 <= size)
    };
    let longest = picture.width().max(picture.height()).min(MOST_SIDE);
    let side = highest(LEAST_SIDE.min(longest)..=longest, |side| {
        fitting(&resized(picture, side).ok()?, *QUALITIES.start()).map(|_| side)
    });
    let picture = resized(picture, side?).ok()?;
    highest(QUALITIES, |quality| fitting(&picture, quality))
}

/// Scales the picture to `side` pixels along its longer side.
fn resized(picture: &RgbImage, side: u32) -> Result<RgbImage, Flaw> {
    let (width, height) = picture.dimensions();
    let scaled = |len: u32| {
        (f64::from(len) * f64::from(side) / f64::from(width.max(height))).round().max(1.0) as u32
    };
    let mut small = RgbImage::new(scaled(width), scaled(height));
    Resizer::new().resize_typed(
        &TypedImageRef::<U8x3>::from_buffer(width, height, picture)?,
        &mut TypedImage::from_buffer(small.width(), small.height(), &mut small)?,
        &ResizeOptions::new().resize_alg(ResizeAlg::Convolution(FilterType::CatmullRom)),
    )?;
    Ok(small)
}

/// The Huffman tables are the standard ones. With tables of its own this encoder writes a scan for each component,
/// which Lepton does not repack, and Lepton saves far more than better tables would.
fn encode(picture: &RgbImage, exif: Option<&[u8]>, quality: u32) -> Result<Vec<u8>, Flaw> {
    let mut jpeg = Vec::new();
    let mut encoder = Encoder::new(&mut jpeg, quality as u8);
    encoder.set_sampling_factor(SamplingFactor::R_4_2_0);
    if let Some(exif) = exif {
        encoder.add_exif_metadata(exif)?;
    }
    encoder.encode(picture, picture.width() as u16, picture.height() as u16, ColorType::Rgb)?;
    Ok(jpeg)
}

/// What `attempt` yields for the highest number at which it yields anything, by bisection.
fn highest<T>(numbers: RangeInclusive<u32>, attempt: impl Fn(u32) -> Option<T>) -> Option<T> {
    let (mut low, mut high) = numbers.into_inner();
    let mut best = None;
    while low <= high {
        let middle = low.midpoint(high);
        match attempt(middle) {
            Some(result) => {
                best = Some(result);
                low = middle + 1;
            }
            None => high = middle.checked_sub(1)?,
        }
    }
    best
}
