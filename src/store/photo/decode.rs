//! Reading a picture at a reduced size, in the colours that a viewer would show.

use super::{format::Format, metadata::Metadata};
use image::{
    DynamicImage, GenericImageView, ImageDecoder, RgbImage,
    codecs::{png::PngDecoder, webp::WebPDecoder},
};
use jpeg_decoder::PixelFormat;
use moxcms::{ColorProfile, DataColorSpace, Layout, TransformOptions};
use std::{
    error::Error,
    io::{BufRead, Read, Seek},
};

pub(super) type Flaw = Box<dyn Error + Send + Sync>;

/// The pixels as the file has them, row by row.
struct Decoded {
    width: u32,
    height: u32,
    /// The samples of one pixel: 1 for grey, 3 for RGB, and 4 for the inks of CMYK.
    channels: usize,
    samples: Vec<u8>,
    icc_profile: Option<Vec<u8>>,
}

/// The picture upright and in sRGB, reduced to about `max_pixels` or fewer.
pub(super) fn picture(
    mut photo: impl BufRead + Seek,
    metadata: &Metadata,
    max_pixels: u64,
) -> Result<RgbImage, Flaw> {
    photo.rewind()?;
    let format = Format::read(&mut photo)?.ok_or("it is no picture")?;
    photo.rewind()?;
    let decoded = match format {
        Format::Jpeg => jpeg(photo, max_pixels)?,
        Format::Png => whole(PngDecoder::new(photo)?, max_pixels)?,
        Format::WebP => whole(WebPDecoder::new(photo)?, max_pixels)?,
        Format::Unreadable(unreadable) => return Err(unreadable.into()),
    };
    let profile = match &decoded.icc_profile {
        Some(profile) => ColorProfile::new_from_slice(profile).ok(),
        None => metadata.is_adobe_rgb().then(ColorProfile::new_adobe_rgb),
    };
    let Decoded { width, height, .. } = decoded;
    // Viewers too ignore a profile that is damaged, or that is not for such samples.
    let samples = match profile.and_then(|profile| decoded.by_profile(&profile)) {
        Some(samples) => samples,
        None => decoded.into_rgb(),
    };
    let picture = RgbImage::from_raw(width, height, samples).ok_or("pixels are missing")?;
    let mut picture = DynamicImage::from(picture);
    picture.apply_orientation(metadata.orientation());
    Ok(picture.into_rgb8())
}

/// A JPEG can be decoded straight to a half, a quarter or an eighth of its width, so the whole is never in memory.
fn jpeg(photo: impl Read, max_pixels: u64) -> Result<Decoded, Flaw> {
    /// Some programs leave off the marker that ends a JPEG, so it is added. Before it comes a run of ones, which is no
    /// Huffman code, so a picture that lacks more than the marker is an error.
    const ENDING: &[u8] = b"\xff\0\xff\0\xff\0\xff\0\xff\0\xff\0\xff\xd9";
    const MOST_REDUCED: u32 = 8;
    let mut decoder = jpeg_decoder::Decoder::new(photo.chain(ENDING));
    decoder.read_info()?;
    let info = decoder.info().ok_or("it has no frame")?;
    let least = divisor(info.width.into(), info.height.into(), max_pixels);
    let divisor = least.next_power_of_two().min(MOST_REDUCED) as u16;
    // The decoder takes the smallest scale at which either side is reached, so the shorter side must not decide.
    let wanted = |side: u16| {
        if side == info.width.max(info.height) { side.div_ceil(divisor) } else { u16::MAX }
    };
    let (width, height) = decoder.scale(wanted(info.width), wanted(info.height))?;
    if info.pixel_format == PixelFormat::L16 {
        return Err("it has more than 8 bits in a sample".into());
    }
    Ok(Decoded {
        width: width.into(),
        height: height.into(),
        channels: info.pixel_format.pixel_bytes(),
        samples: decoder.decode()?,
        icc_profile: decoder.icc_profile(),
    })
}

/// Decodes the whole picture, and then averages squares of its pixels. What is transparent becomes white.
fn whole(mut decoder: impl ImageDecoder, max_pixels: u64) -> Result<Decoded, Flaw> {
    const WHITE: u64 = u8::MAX as u64;
    let icc_profile = decoder.icc_profile().ok().flatten();
    let full = DynamicImage::from_decoder(decoder)?;
    let side = divisor(full.width(), full.height(), max_pixels);
    let (width, height) = (full.width().div_ceil(side), full.height().div_ceil(side));
    let span = |at: u32, end: u32| at * side..end.min((at + 1) * side);
    let average = |x, y| {
        let square =
            span(y, full.height()).flat_map(|y| span(x, full.width()).map(move |x| (x, y)));
        let mut sums = [0; 3];
        let mut weight = 0;
        for (x, y) in square {
            let [colour @ .., alpha] = full.get_pixel(x, y).0.map(u64::from);
            for (sum, level) in sums.iter_mut().zip(colour) {
                *sum += level * alpha + WHITE * (WHITE - alpha);
            }
            weight += WHITE;
        }
        sums.map(|sum| ((sum + weight / 2) / weight) as u8).into()
    };
    let samples = RgbImage::from_fn(width, height, average).into_raw();
    Ok(Decoded { width, height, channels: 3, samples, icc_profile })
}

/// What both sides must be divided by, to leave about `max_pixels` or fewer.
fn divisor(width: u32, height: u32, max_pixels: u64) -> u32 {
    ((f64::from(width) * f64::from(height) / max_pixels as f64).sqrt().ceil() as u32).max(1)
}

impl Decoded {
    /// Converts the samples from the colours of `profile` to sRGB, which is what a JPEG without a profile is shown in.
    fn by_profile(&self, profile: &ColorProfile) -> Option<Vec<u8>> {
        let greys: Vec<u8>;
        let (layout, samples) = match (profile.color_space, self.channels) {
            (DataColorSpace::Rgb, 3) => (Layout::Rgb, &self.samples),
            (DataColorSpace::Cmyk, 4) => (Layout::Rgba, &self.samples),
            (DataColorSpace::Gray, 1 | 3) => {
                greys = self.samples.iter().step_by(self.channels).copied().collect();
                (Layout::Gray, &greys)
            }
            _ => return None,
        };
        let options = TransformOptions::default();
        let transform =
            profile.create_transform_8bit(layout, &ColorProfile::new_srgb(), Layout::Rgb, options);
        let mut converted = vec![0; self.samples.len() / self.channels * 3];
        transform.ok()?.transform(samples, &mut converted).ok().map(|()| converted)
    }

    /// The samples as RGB, for a picture that says nothing about its colours.
    fn into_rgb(self) -> Vec<u8> {
        let light = |ink: u8| u16::from(u8::MAX - ink);
        let printed = |&[inks @ .., black]: &[u8; 4]| {
            inks.map(|ink| (light(ink) * light(black) / u16::from(u8::MAX)) as u8)
        };
        match self.channels {
            1 => self.samples.iter().flat_map(|&grey| [grey; 3]).collect(),
            4 => self.samples.as_chunks().0.iter().flat_map(printed).collect(),
            _ => self.samples,
        }
    }
}
