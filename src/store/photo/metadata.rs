//! What a camera has noted about a photo, in its Exif data.

use exif::{Exif, Field, In, Reader, Tag, Value, experimental::Writer};
use image::{ImageDecoder, codecs::webp::WebPDecoder, metadata::Orientation};
use std::io::{BufRead, Cursor, Seek};

const POSITION: [Tag; 2] = [Tag::GPSLatitude, Tag::GPSLongitude];
/// What goes with a position.
const PLACE: [Tag; 7] = [
    Tag::GPSVersionID,
    Tag::GPSLatitudeRef,
    Tag::GPSLongitudeRef,
    Tag::GPSAltitude,
    Tag::GPSAltitudeRef,
    Tag::GPSDateStamp,
    Tag::GPSTimeStamp,
];
const TIME: [Tag; 2] = [Tag::DateTimeOriginal, Tag::OffsetTimeOriginal];

pub(super) struct Metadata(Option<Exif>);

impl Metadata {
    /// Many cameras write a field or two wrongly, so whatever can be read is used.
    pub fn of(photo: &mut (impl BufRead + Seek)) -> Self {
        let mut reader = Reader::new();
        reader.continue_on_error(true);
        let usable = |read: Result<_, exif::Error>| {
            read.or_else(|error| error.distill_partial_result(drop)).ok()
        };
        let exif = usable(reader.read_from_container(photo));
        Self(exif.or_else(|| usable(reader.read_raw(prefixed_in_webp(photo)?))))
    }

    fn field(&self, tag: Tag) -> Option<&Field> {
        self.0.as_ref()?.get_field(tag, In::PRIMARY)
    }

    pub fn orientation(&self) -> Orientation {
        let number = self.field(Tag::Orientation).and_then(|field| field.value.get_uint(0));
        let known = number.and_then(|number| Orientation::from_exif(number.try_into().ok()?));
        known.unwrap_or(Orientation::NoTransforms)
    }

    /// A camera that is set to Adobe RGB embeds no profile. It marks the photo as an "option file" of the DCF standard.
    pub fn is_adobe_rgb(&self) -> bool {
        let index = self.field(Tag::InteroperabilityIndex).map(|field| &field.value);
        matches!(index, Some(Value::Ascii(words)) if words.iter().any(|word| word == b"R03"))
    }

    /// A camera without a fix, or a phone that hides it, writes zeros.
    pub fn has_location(&self) -> bool {
        let is_given = |tag| match self.field(tag).map(|field| &field.value) {
            Some(Value::Rational(parts)) => parts.iter().any(|part| part.to_f64() > 0.0),
            // The standard does not allow these, but some phones write them.
            Some(Value::SRational(parts)) => parts.iter().any(|part| part.to_f64().abs() > 0.0),
            _ => false,
        };
        POSITION.into_iter().any(is_given)
    }

    /// Exif data that holds only where and when the photo was taken, if either is known.
    pub fn place_and_time(&self) -> Option<Vec<u8>> {
        let mut tags = TIME.to_vec();
        if self.has_location() {
            tags.extend(POSITION.into_iter().chain(PLACE));
        }
        let mut writer = Writer::new();
        let fields = tags.into_iter().filter_map(|tag| self.field(tag));
        for field in fields.filter(|field| !matches!(field.value, Value::Unknown(..))) {
            writer.push_field(field);
        }
        let mut exif = Cursor::new(Vec::new());
        writer.write(&mut exif, false).ok().map(|()| exif.into_inner())
    }
}

/// Many programs start the Exif chunk of a WebP with the prefix that belongs only in a JPEG.
fn prefixed_in_webp(photo: &mut (impl BufRead + Seek)) -> Option<Vec<u8>> {
    photo.rewind().ok()?;
    let chunk = WebPDecoder::new(photo).ok()?.exif_metadata().ok()??;
    chunk.strip_prefix(b"Exif\0\0").map(Vec::from)
}
