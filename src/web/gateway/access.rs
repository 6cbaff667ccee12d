//! Who may use the gateway, and the log of who has.

use super::Gateway;
use crate::{actors::blocking, codec::text::Printable, web::guard::text};
use axum::{
    body::HttpBody,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::{io::Write, net::SocketAddr, sync::Arc};
use tracing::warn;

pub(super) async fn admit_and_log(
    State(gateway): State<Arc<Gateway>>,
    request: Request,
    next: Next,
) -> Response {
    let (before, after) = log_fields(&request);
    let response = match refusal(&gateway, request.headers()) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    };
    if let Some(log) = gateway.options.log.clone() {
        let line = format!(
            "{before} {} {} {after}\n",
            response.status().as_u16(),
            response.body().size_hint().lower()
        );
        if let Err(error) = blocking(move || (&*log).write_all(line.as_bytes())).await {
            warn!("cannot write to the gateway's log: {error}");
        }
    }
    response
}

/// A person may follow a link here. But another page must not key the transmitter by itself.
fn refusal(gateway: &Gateway, headers: &HeaderMap) -> Option<Response> {
    if !gateway.hosts.allows(headers) {
        let why = "The gateway does not go by that name; see --http-host.\n";
        return Some((StatusCode::FORBIDDEN, why).into_response());
    }
    if gateway.hosts.is_from_another_page(headers) && text(headers, "sec-fetch-user").is_none() {
        return Some(
            (StatusCode::FORBIDDEN, "No other web page may use this gateway.\n").into_response(),
        );
    }
    let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"Your amateur radio callsign\"")];
    (gateway.options.needs_callsign
        && !user(headers).is_some_and(|user| looks_like_callsign(&user)))
    .then(|| {
        (
            StatusCode::UNAUTHORIZED,
            challenge,
            "Give your callsign as the user name. No password is needed.\n",
        )
            .into_response()
    })
}

fn user(headers: &HeaderMap) -> Option<String> {
    let credentials =
        BASE64_STANDARD.decode(text(headers, "authorization")?.strip_prefix("Basic ")?).ok()?;
    Some(String::from_utf8(credentials).ok()?.split(':').next()?.to_owned())
}

/// A prefix of one to three characters with a letter in it, a digit, up to four letters, and perhaps an SSID.
fn looks_like_callsign(text: &str) -> bool {
    let (call, ssid) = text.split_once('-').unwrap_or((text, "0"));
    let Some((prefix, suffix)) = call.rsplit_once(|c: char| c.is_ascii_digit()) else {
        return false;
    };
    let is_word = |text: &str, most| {
        (1..=most).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    is_word(prefix, 3)
        && prefix.contains(char::is_alphabetic)
        && is_word(suffix, 4)
        && is_word(ssid, 2)
}

/// What stands before and after the status and the size: Apache's combined format, with the
/// forwarded address in its second field, as the Go client writes it.
fn log_fields(request: &Request) -> (String, String) {
    let headers = request.headers();
    let client = request.extensions().get::<SocketAddr>().map(|client| client.ip().to_string());
    let quoted = |text: &str| {
        format!("\"{}\"", Printable(text).to_string().replace('\\', "\\\\").replace('"', "\\\""))
    };
    let word = |text: Option<&str>| {
        Printable(text.filter(|text| !text.is_empty()).unwrap_or("-"))
            .to_string()
            .replace([' ', '"'], "")
    };
    let who = [client.as_deref(), text(headers, "x-forwarded-for"), user(headers).as_deref()]
        .map(word)
        .join(" ");
    let line = quoted(&format!("{} {} {:?}", request.method(), request.uri(), request.version()));
    let after = ["referer", "user-agent"]
        .map(|name| quoted(text(headers, name).unwrap_or_default()))
        .join(" ");
    let time = jiff::ZonedDateTime::now();
    (format!("{who} [{}] {line}", time.strftime("%d/%b/%Y:%H:%M:%S %z")), after)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callsigns_are_told_from_other_names() {
        assert!(
            ["W1AW", "n0call-7", "2E0ABC", "VK2TDS", "3DA0RS"].into_iter().all(looks_like_callsign)
        );
        assert!(
            !["", "admin", "123", "W1", "W1AW-", "user1name", "W1AW-100"]
                .into_iter()
                .any(looks_like_callsign)
        );
    }
}
