//! A frame's information as text or JSON.

use super::{Envelope, Frame};
use serde_json::Value;

impl Frame {
    /// A frame of compact JSON. A string goes bare, without quotes, as jsax25 sends it.
    ///
    /// ```
    /// use kissferry::Frame;
    /// use serde_json::json;
    ///
    /// let frame = Frame::from_json("N0CALL>CQ".parse()?, &json!({ "volts": [12.6, 13] }));
    /// assert_eq!(frame.text(), Some(r#"{"volts":[12.6,13]}"#));
    /// assert_eq!(frame.json(), Some(json!({ "volts": [12.6, 13] })));
    /// # Ok::<(), kissferry::ParseFrameError>(())
    /// ```
    pub fn from_json(envelope: Envelope, value: &Value) -> Self {
        Self::new(envelope, value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    }

    /// The information, if it is UTF-8.
    pub fn text(&self) -> Option<&str> {
        str::from_utf8(&self.info).ok()
    }

    /// The information, if it is JSON. Nothing on the wire tells the text `42` from the number,
    /// so the caller chooses between this and [`Self::text`].
    pub fn json(&self) -> Option<Value> {
        serde_json::from_slice(&self.info).ok()
    }
}
