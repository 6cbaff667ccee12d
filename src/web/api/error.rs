//! Every refusal is an object with one field, `error`.

use crate::actors::daemon::DaemonError;
use axum::{
    Json,
    body::to_bytes,
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use serde_json::json;
use std::io::ErrorKind;

/// Longer than any message.
const MAX_MESSAGE_LEN: usize = 16 * 1024;

impl IntoResponse for DaemonError {
    fn into_response(self) -> Response {
        let status = match &self {
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Busy(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::KeyReused => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Replaced(_) => StatusCode::GONE,
            Self::Stopped => StatusCode::CONFLICT,
            Self::NoTnc => StatusCode::SERVICE_UNAVAILABLE,
            Self::Io(error) => match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
                    StatusCode::INSUFFICIENT_STORAGE
                }
                ErrorKind::TimedOut => StatusCode::REQUEST_TIMEOUT,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            },
        };
        let text = match status {
            StatusCode::INSUFFICIENT_STORAGE => {
                "the station's disk is full, so this has not been done".to_owned()
            }
            _ => self.to_string(),
        };
        (status, text).into_response()
    }
}

/// Gives that form to ours, and to those that the router makes by itself.
pub(super) async fn as_json(response: Response) -> Response {
    if response.status().is_success() {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let text = to_bytes(body, MAX_MESSAGE_LEN).await.unwrap_or_default();
    let text = str::from_utf8(&text)
        .ok()
        .filter(|text| !text.is_empty())
        .or(head.status.canonical_reason())
        .map(|text| text.replace("Failed to deserialize query string", "a parameter is wrong"))
        .map(|text| text.trim_start_matches("Invalid URL: ").to_owned());
    head.headers.remove(CONTENT_TYPE);
    head.headers.remove("content-length");
    (head, Json(json!({ "error": text }))).into_response()
}
