//! Making a photo smaller, for an operator who has asked for that.

use image::{
    DynamicImage, ImageDecoder, ImageFormat, ImageReader, RgbImage,
    imageops::{self, FilterType},
};
use jpeg_encoder::{ColorType, Encoder, SamplingFactor};
use std::{
    io::{self, BufRead, Seek},
    ops::RangeInclusive,
};

/// The JPEG qualities that are tried. Below this range a smaller picture looks better than a coarser one, and above it
/// no one sees the gain.
const QUALITIES: RangeInclusive<u32> = 60..=92;
/// The longer side of the smallest picture that still shows anything.
const LEAST_SIDE: u32 = 16;
/// No JPEG has a longer side.
const MOST_SIDE: u32 = u16::MAX as u32;
/// No real picture takes less than a byte for this many pixels, so larger ones need not be tried.
const MOST_PIXELS_PER_BYTE: f64 = 200.0;

/// Whether a file that starts so is a JPEG or a PNG.
pub(crate) fn is_photo(start: &[u8]) -> bool {
    matches!(image::guess_format(start), Ok(ImageFormat::Jpeg | ImageFormat::Png))
}

/// The best JPEG of at most `size` bytes. It is upright, and has none of the original's metadata.
pub(crate) fn shrink(photo: impl BufRead + Seek, size: u64) -> io::Result<Vec<u8>> {
    let picture = upright(photo).map_err(io::Error::other)?;
    let (width, height) = picture.dimensions();
    let scale = (size as f64 * MOST_PIXELS_PER_BYTE / (f64::from(width) * f64::from(height)))
        .sqrt()
        .min(1.0);
    let longest = ((f64::from(width.max(height)) * scale) as u32)
        .max(LEAST_SIDE.min(width.max(height)))
        .min(MOST_SIDE);
    let picture = resized(&picture, longest);
    let fitting = |picture: &RgbImage, quality| {
        encode(picture, quality).ok().filter(|jpeg| jpeg.len() as u64 <= size)
    };
    let sides = LEAST_SIDE.min(longest)..=longest;
    let largest = highest(sides, |side| {
        let small = resized(&picture, side);
        if fitting(&small, *QUALITIES.start()).is_some() { Some(small) } else { None }
    });
    let best = largest.and_then(|picture| highest(QUALITIES, |quality| fitting(&picture, quality)));
    best.ok_or_else(|| io::Error::other(format!("no picture fits in {size} bytes")))
}

/// Decodes the photo, turns it as the camera's metadata says, and makes what is transparent white.
fn upright(photo: impl BufRead + Seek) -> image::ImageResult<RgbImage> {
    let mut decoder = ImageReader::new(photo).with_guessed_format()?.into_decoder()?;
    image::Limits::default().reserve(decoder.total_bytes())?;
    let orientation = decoder.orientation()?;
    let mut picture = DynamicImage::from_decoder(decoder)?;
    picture.apply_orientation(orientation);
    if picture.color().has_alpha() {
        let mut white =
            image::RgbaImage::from_pixel(picture.width(), picture.height(), [u8::MAX; 4].into());
        imageops::overlay(&mut white, &picture.into_rgba8(), 0, 0);
        picture = white.into();
    }
    Ok(picture.into_rgb8())
}

/// Scales the picture to `side` pixels along its longer side.
fn resized(picture: &RgbImage, side: u32) -> RgbImage {
    let (width, height) = picture.dimensions();
    let scaled = |len: u32| {
        (f64::from(len) * f64::from(side) / f64::from(width.max(height))).round().max(1.0) as u32
    };
    imageops::resize(picture, scaled(width), scaled(height), FilterType::CatmullRom)
}

fn encode(picture: &RgbImage, quality: u32) -> Result<Vec<u8>, jpeg_encoder::EncodingError> {
    let mut jpeg = Vec::new();
    let mut encoder = Encoder::new(&mut jpeg, quality as u8);
    encoder.set_sampling_factor(SamplingFactor::R_4_2_0);
    encoder.set_optimized_huffman_tables(true);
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

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Cursor;

    /// 400 by 200 pixels of noise, red on the left, whose metadata says to turn it clockwise.
    fn sideways_photo() -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(1);
        let picture = RgbImage::from_fn(400, 200, |x, _| {
            [if x < 200 { 255 } else { 0 }, random.u8(..80), random.u8(..80)].into()
        });
        let exif = b"Exif\0\0MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0\x06\0\0\0\0\0\0 at 41.7N 72.7W";
        let mut jpeg = Vec::new();
        let mut encoder = Encoder::new(&mut jpeg, 98);
        encoder.add_app_segment(1, exif.to_vec()).unwrap();
        encoder.encode(&picture, 400, 200, ColorType::Rgb).unwrap();
        jpeg
    }

    #[test]
    fn a_photo_becomes_upright_and_bare_and_nearly_fills_its_size() {
        for size in [1500, 6000, 25_000] {
            let small = shrink(Cursor::new(sideways_photo()), size).unwrap();
            assert!(
                (size * 8 / 10..=size).contains(&(small.len() as u64)),
                "{} of {size}",
                small.len()
            );
            assert!(
                memchr::memmem::find(&small, b"Exif").is_none()
                    && memchr::memmem::find(&small, b"41.7N").is_none()
            );
            let picture = image::load_from_memory(&small).unwrap().into_rgb8();
            let redness = |y| picture.get_pixel(picture.width() / 2, y)[0];
            assert!(
                picture.height() > picture.width()
                    && redness(0) > 200
                    && redness(picture.height() - 1) < 50
            );
        }
    }

    #[test]
    fn what_is_transparent_becomes_white() {
        let mut png = Cursor::new(Vec::new());
        image::RgbaImage::new(40, 40).write_to(&mut png, ImageFormat::Png).unwrap();
        let small = shrink(Cursor::new(png.into_inner()), 2000).unwrap();
        assert!(
            image::load_from_memory(&small).unwrap().into_rgb8().iter().all(|&level| level > 250)
        );
    }

    #[test]
    fn a_size_that_holds_no_picture_is_refused() {
        assert!(
            shrink(Cursor::new(sideways_photo()), 100)
                .unwrap_err()
                .to_string()
                .contains("100 bytes")
        );
    }
}
