//! Who is let in. Whoever is can key a transmitter, and a browser will carry any page's request here.

use axum::{
    Json,
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use serde_json::json;
use std::{net::IpAddr, sync::Arc};
use subtle::ConstantTimeEq;

/// The page loads only its own files, and no other page may frame it.
const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
/// The longest that browsers keep a cookie.
const COOKIE_SECONDS: u32 = 400 * 24 * 3600;

/// The names under which a server may be asked for. A stranger can point a name of their own at our
/// address, and a browser would then take their page for ours.
#[derive(Debug)]
pub(super) struct Hosts {
    is_loopback: bool,
    names: Vec<String>,
}

impl Hosts {
    pub fn new(bound: IpAddr, names: &[String]) -> Self {
        Self { is_loopback: bound.is_loopback(), names: names.to_vec() }
    }

    pub fn is_local(&self) -> bool {
        self.is_loopback && self.names.is_empty()
    }

    pub fn allows(&self, headers: &HeaderMap) -> bool {
        text(headers, "host").is_some_and(|host| self.is_ours(host))
    }

    fn is_ours(&self, authority: &str) -> bool {
        let Ok(authority) = authority.parse::<Authority>() else { return false };
        let host = authority.host().trim_matches(['[', ']']);
        let is = |name: &str| host.eq_ignore_ascii_case(name);
        let is_computer = || is(&computer_name()) || is(computer_name().trim_end_matches(".local"));
        match host.parse::<IpAddr>() {
            Ok(address) => address.is_loopback() || !self.is_loopback,
            Err(_) => {
                is("localhost")
                    || self.names.iter().any(|name| is(name))
                    || (!self.is_loopback && is_computer())
            }
        }
    }

    /// Whether a browser says that another page has caused this request. A program says nothing.
    pub fn is_from_another_page(&self, headers: &HeaderMap) -> bool {
        let site = text(headers, "sec-fetch-site");
        // A proxy may put our own address in `Host`. The browser then knows us by one of the names that the operator
        // has given. Another port of that name is another page, unless the browser vouches for it.
        let is_own = |url: &str| {
            url.split('/').nth(2).is_some_and(|theirs| {
                let mut ours = text(headers, "host").into_iter().chain(self.proxied_names(headers));
                ours.any(|ours| theirs.eq_ignore_ascii_case(ours))
                    || (site == Some("same-origin") && self.is_ours(theirs))
            })
        };
        let is_same_site = match site {
            Some(site) => matches!(site, "same-origin" | "none"),
            // Browsers send that header only to loopback and over HTTPS.
            None => text(headers, "referer").is_none_or(is_own),
        };
        !is_same_site || !text(headers, "origin").is_none_or(is_own)
    }

    /// The names that a browser may have used. It has used none of them if `Host` still holds a name.
    fn proxied_names(&self, headers: &HeaderMap) -> impl Iterator<Item = &str> {
        let host = text(headers, "host").and_then(|host| host.parse::<Authority>().ok());
        let is_named = |name: &String| {
            host.as_ref().is_some_and(|host| host.host().eq_ignore_ascii_case(name))
        };
        let is_rewritten = !self.names.iter().any(is_named);
        self.names.iter().filter(move |_| is_rewritten).map(String::as_str)
    }
}

/// This computer's name, as others on its network find it.
pub(super) fn computer_name() -> String {
    let name = gethostname::gethostname().to_string_lossy().to_lowercase();
    if name.contains('.') { name } else { format!("{name}.local") }
}

pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

#[derive(Debug)]
pub(super) struct Guard {
    hosts: Hosts,
    token: Option<String>,
    /// It has the port in it, since the stations on one computer share their cookies.
    cookie: String,
}

impl Guard {
    pub fn new(hosts: Hosts, token: Option<String>, port: u16) -> Self {
        Self { hosts, token, cookie: format!("kissferry-{port}") }
    }

    fn is_token(&self, given: &str) -> bool {
        self.token.as_ref().is_some_and(|token| token.as_bytes().ct_eq(given.as_bytes()).into())
    }

    fn has_cookie(&self, headers: &HeaderMap) -> bool {
        // The cookies of other programs on this host come along, and may hold any bytes.
        let lines = headers.get_all(header::COOKIE).iter();
        let mut cookies = lines
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
            .filter_map(|cookie| str::from_utf8(cookie).ok()?.trim().split_once('='));
        cookies.any(|(name, value)| name == self.cookie && self.is_token(value))
    }
}

fn refuse(status: StatusCode, why: &str) -> Response {
    (status, Json(json!({ "error": why }))).into_response()
}

/// For every request.
pub(super) async fn admit(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match guard.hosts.allows(request.headers()) {
        false => refuse(
            StatusCode::FORBIDDEN,
            "the station is not known by this name; use its address, or give the name in --web-host",
        ),
        // The page's own files are no secret, and behind a wrong proxy they must load to show what the API says.
        true => next.run(request).await,
    };
    for (name, value) in [
        ("content-security-policy", PAGE_POLICY),
        ("x-content-type-options", "nosniff"),
        ("cross-origin-resource-policy", "same-origin"),
        ("cross-origin-opener-policy", "same-origin"),
        ("referrer-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// A request that shows the token gets a cookie, with which a browser's pictures and downloads can show it too. The
/// cookie names no path, so it holds for the directory of the request, under whatever prefix a proxy has added.
pub(super) async fn admit_to_api(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let bearer = text(headers, "authorization").and_then(|value| value.strip_prefix("Bearer "));
    let cookie = bearer.filter(|token| guard.is_token(token)).map(|token| {
        format!("{}={token}; Max-Age={COOKIE_SECONDS}; HttpOnly; SameSite=Strict", guard.cookie)
    });
    if guard.hosts.is_from_another_page(headers) {
        return refuse(
            StatusCode::FORBIDDEN,
            "no other web page may use the station; behind a proxy, give its name in \
             --web-host and have it pass the Host header on",
        );
    }
    if guard.token.is_some() && cookie.is_none() && !guard.has_cookie(headers) {
        let refusal = refuse(
            StatusCode::UNAUTHORIZED,
            "this needs the token in the link that the station printed",
        );
        return ([(header::WWW_AUTHENTICATE, "Bearer")], refusal).into_response();
    }
    (cookie.map(|cookie| [(header::SET_COOKIE, cookie)]), next.run(request).await).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        pairs
            .iter()
            .map(|(name, value)| (header::HeaderName::from_static(name), value.parse().unwrap()))
            .collect()
    }

    #[test]
    fn a_name_must_be_one_of_ours() {
        let (local, open) = (
            Hosts::new([127, 0, 0, 1].into(), &[]),
            Hosts::new([0; 4].into(), &["shack.example".into()]),
        );
        for (host, expected) in [
            ("localhost:8073", (true, true)),
            ("[::1]:80", (true, true)),
            ("127.0.0.1", (true, true)),
            ("192.168.1.5:8073", (false, true)),
            ("SHACK.example", (false, true)),
            (&computer_name(), (false, true)),
            ("localhost.example", (false, false)),
            ("127.0.0.1.example:8073", (false, false)),
            ("", (false, false)),
        ] {
            let headers = headers(&[("host", host)]);
            assert_eq!((local.allows(&headers), open.allows(&headers)), expected, "{host}");
        }
    }

    #[test]
    fn another_port_is_another_page_also_behind_a_proxy() {
        let hosts = Hosts::new([127, 0, 0, 1].into(), &["shack".into()]);
        let vouched = ("sec-fetch-site", "same-origin");
        for (host, others, is_foreign) in [
            ("localhost:8073", &[("origin", "http://localhost:8073")][..], false),
            ("localhost:8073", &[("origin", "http://localhost:8080")], true),
            ("localhost:8073", &[("origin", "null")], true),
            ("localhost:8073", &[("sec-fetch-site", "none")], false),
            ("localhost:8073", &[("sec-fetch-site", "same-site")], true),
            ("127.0.0.1:8073", &[("origin", "http://shack")], false),
            ("127.0.0.1:8073", &[("referer", "http://shack/radio/")], false),
            ("127.0.0.1:8073", &[("origin", "http://shack:8080")], true),
            ("shack:8073", &[("origin", "http://shack")], true),
            ("127.0.0.1:8073", &[("origin", "https://shack:8443"), vouched], false),
            ("127.0.0.1:8073", &[("origin", "https://other.example"), vouched], true),
        ] {
            let headers = headers(&[&[("host", host)], others].concat());
            assert_eq!(hosts.is_from_another_page(&headers), is_foreign, "{host} {others:?}");
        }
    }

    #[test]
    fn another_programs_cookie_does_not_hide_ours() {
        let guard = Guard::new(Hosts::new([0; 4].into(), &[]), Some("kf1-0".into()), 80);
        let cookies = HeaderValue::from_bytes(b"name=Jos\xe9; kissferry-80=kf1-0").unwrap();
        assert!(guard.has_cookie(&HeaderMap::from_iter([(header::COOKIE, cookies)])));
    }
}
