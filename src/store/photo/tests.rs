//! The shrunk photos are read back by another decoder than the one that shrinking uses.

use super::*;
use exif::{Field, In, Tag, Value, experimental::Writer};
use image::{ImageEncoder, ImageFormat, RgbImage};
use jpeg_encoder::{ColorType, Encoder};
use moxcms::ColorProfile;
use std::io::Cursor;

/// A colour that is clearly another in each space.
const BRICK: [u8; 3] = [200, 80, 60];

fn shrink_to(photo: &[u8], limit: u64) -> io::Result<Vec<u8>> {
    shrunk(Cursor::new(photo), Shrink { limit, keep_location: false })
}

fn shown(photo: &[u8]) -> RgbImage {
    image::load_from_memory(&shrink_to(photo, 5000).unwrap()).unwrap().into_rgb8()
}

#[track_caller]
fn assert_looks(photo: &[u8], expected: [u8; 3]) {
    let colour = shown(photo).get_pixel(8, 8).0;
    assert!(colour.iter().zip(expected).all(|(it, level)| it.abs_diff(level) <= 3), "{colour:?}");
}

fn exif(fields: Vec<(Tag, Value)>) -> Vec<u8> {
    let field = |(tag, value)| Field { tag, ifd_num: In::PRIMARY, value };
    let fields: Vec<_> = fields.into_iter().map(field).collect();
    let mut writer = Writer::new();
    fields.iter().for_each(|field| writer.push_field(field));
    let mut exif = Cursor::new(Vec::new());
    writer.write(&mut exif, true).unwrap();
    exif.into_inner()
}

fn text(text: &str) -> Value {
    Value::Ascii(vec![text.into()])
}

fn degrees(whole: u32) -> Value {
    Value::Rational(vec![(whole, 1).into(), (0, 1).into(), (0, 1).into()])
}

/// A JPEG of 32 by 32 pixels of one colour.
fn plain(pixel: &[u8], kind: ColorType, set: impl FnOnce(&mut Encoder<&mut Vec<u8>>)) -> Vec<u8> {
    let mut jpeg = Vec::new();
    let mut encoder = Encoder::new(&mut jpeg, 100);
    set(&mut encoder);
    encoder.encode(&pixel.repeat(32 * 32), 32, 32, kind).unwrap();
    jpeg
}

/// 800 by 400 pixels of noise, red in the top left corner, with this Exif data.
fn noisy(fields: Vec<(Tag, Value)>) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let picture = RgbImage::from_fn(800, 400, |x, y| {
        [if x < 400 && y < 200 { 255 } else { 0 }, random.u8(..80), random.u8(..80)].into()
    });
    let mut jpeg = Vec::new();
    let mut encoder = Encoder::new(&mut jpeg, 98);
    encoder.add_exif_metadata(&exif(fields)).unwrap();
    encoder.encode(&picture, 800, 400, ColorType::Rgb).unwrap();
    jpeg
}

fn report(latitude: u32, longitude: u32) -> Vec<u8> {
    noisy(vec![
        (Tag::Make, text("Acme")),
        (Tag::Orientation, Value::Short(vec![6])),
        (Tag::DateTimeOriginal, text("2026:09:01 14:05:00")),
        (Tag::BodySerialNumber, text("12345")),
        (Tag::GPSLatitude, degrees(latitude)),
        (Tag::GPSLongitude, degrees(longitude)),
        (Tag::GPSLongitudeRef, text("W")),
        (Tag::GPSSpeed, Value::Rational(vec![(5, 1).into()])),
    ])
}

#[test]
fn a_photo_nearly_fills_its_size_in_one_scan_and_with_no_metadata() {
    let photo = report(41, 72);
    for size in [1200, 6000, 25_000] {
        let small = shrink_to(&photo, size).unwrap();
        assert!(
            (size * 8 / 10..=size).contains(&(small.len() as u64)),
            "{} of {size}",
            small.len()
        );
        assert!(memchr::memmem::find(&small, b"Exif").is_none());
        assert_eq!(memchr::memmem::find_iter(&small, b"\xff\xda").count(), 1);
    }
    assert!(shrink_to(&photo, 100).unwrap_err().to_string().starts_with("no picture fits in 100"));
}

#[test]
fn only_the_place_and_the_time_are_kept_and_only_a_place_that_is_known() {
    let kept = |photo: Vec<u8>| {
        let small =
            shrunk(Cursor::new(photo), Shrink { limit: 3000, keep_location: true }).unwrap();
        assert!(small.len() <= 3000);
        let exif = exif::Reader::new().read_from_container(&mut Cursor::new(small)).unwrap();
        exif.fields().map(|it| format!("{} {}", it.tag, it.display_value())).collect::<Vec<_>>()
    };
    let time = "DateTimeOriginal 2026-09-01 14:05:00";
    let place =
        ["GPSLatitude 41 deg 0 min 0 sec", "GPSLongitudeRef W", "GPSLongitude 72 deg 0 min 0 sec"];
    assert_eq!(kept(report(41, 72)), [&[time][..], &place].concat());
    assert_eq!(kept(report(0, 0)), [time]);
}

#[test]
fn each_orientation_comes_upright() {
    // Where the stored picture's top left corner belongs: on the right, and at the bottom.
    let corners = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0), (1, 0), (1, 1), (0, 1)];
    for (number, (right, bottom)) in (1..).zip(corners) {
        // The standard asks for a short, and some phones write a long.
        let picture = shown(&noisy(vec![(Tag::Orientation, Value::Long(vec![number]))]));
        let (width, height) = picture.dimensions();
        assert_eq!(height > width, number > 4);
        assert!(picture.get_pixel(right * (width - 1), bottom * (height - 1))[0] > 200, "{number}");
    }
}

/// The expected colours are what Little CMS makes of the same profiles.
#[test]
fn colours_are_converted_from_the_space_that_the_photo_names() {
    const FROM_P3: [u8; 3] = [216, 69, 50];
    const FROM_ADOBE: [u8; 3] = [230, 79, 56];
    let display_p3 = ColorProfile::new_display_p3().encode().unwrap();
    let with_profile =
        |profile: &[u8]| plain(&BRICK, ColorType::Rgb, |it| it.add_icc_profile(profile).unwrap());
    assert_looks(&with_profile(&display_p3), FROM_P3);
    assert_looks(&with_profile(b"damaged"), BRICK);

    let option_file = exif(vec![(Tag::InteroperabilityIndex, text("R03"))]);
    assert_looks(
        &plain(&BRICK, ColorType::Rgb, |it| it.add_exif_metadata(&option_file).unwrap()),
        FROM_ADOBE,
    );

    let linear_grey = ColorProfile::new_gray_with_gamma(1.0).encode().unwrap();
    assert_looks(
        &plain(&[55], ColorType::Luma, |it| it.add_icc_profile(&linear_grey).unwrap()),
        [128; 3],
    );

    let mut png = Vec::new();
    let mut encoder = image::codecs::png::PngEncoder::new(&mut png);
    encoder.set_icc_profile(display_p3).unwrap();
    RgbImage::from_pixel(32, 32, BRICK.into()).write_with_encoder(encoder).unwrap();
    assert_looks(&png, FROM_P3);
}

#[test]
fn each_kind_of_jpeg_keeps_its_colour() {
    assert_looks(&plain(&[90], ColorType::Luma, |_| ()), [90; 3]);
    assert_looks(&plain(&BRICK, ColorType::Rgb, |it| it.set_progressive(true)), BRICK);
    for kind in [ColorType::Cmyk, ColorType::CmykAsYcck] {
        assert_looks(&plain(&[0, 153, 178, 55], kind, |_| ()), BRICK);
    }
    let whole = plain(&BRICK, ColorType::Rgb, |_| ());
    assert_looks(&whole[..whole.len() - 2], BRICK);
    // A motion photo has a film after the picture, and an HDR photo a second picture.
    assert_looks(&[whole, plain(&[0], ColorType::Luma, |_| ())].concat(), BRICK);
}

#[test]
fn what_is_transparent_becomes_white_in_png_and_webp() {
    for format in [ImageFormat::Png, ImageFormat::WebP] {
        for (pixel, expected) in [([0; 4], [255; 3]), ([255, 0, 0, 128], [255, 127, 127])] {
            let mut file = Cursor::new(Vec::new());
            image::RgbaImage::from_pixel(1301, 1001, pixel.into())
                .write_to(&mut file, format)
                .unwrap();
            assert_looks(file.get_ref(), expected);
        }
    }
}

#[test]
fn a_photo_that_is_cut_short_is_called_so() {
    let photo = noisy(vec![(Tag::Make, text("Acme"))]);
    for len in [10, photo.len() / 2, photo.len() - 100] {
        let error = shrink_to(&photo[..len], 5000).unwrap_err();
        assert!(error.to_string().starts_with("it is damaged, cut short"), "{error}");
    }
}

#[test]
fn metadata_that_breaks_the_standard_in_a_common_way_is_read() {
    let signed = Value::SRational(vec![(60, 1).into(); 3]);
    let exif = exif(vec![(Tag::Orientation, Value::Short(vec![6])), (Tag::GPSLatitude, signed)]);
    let mut webp = Vec::new();
    let mut encoder = image::codecs::webp::WebPEncoder::new_lossless(&mut webp);
    encoder.set_exif_metadata([b"Exif\0\0", &exif[..]].concat()).unwrap();
    RgbImage::new(40, 20).write_with_encoder(encoder).unwrap();
    let small = shrunk(Cursor::new(webp), Shrink { limit: 3000, keep_location: true }).unwrap();
    assert_eq!(image::load_from_memory(&small).unwrap().height(), 40);
    assert!(Metadata::of(&mut Cursor::new(small)).has_location());
}
