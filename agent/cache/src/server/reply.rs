//! Builds the HTTP responses that the server's handlers share.

use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE};
use hyper::{Response, StatusCode};

use crate::access::Rights;
use crate::http_body::OutgoingBody;
use crate::{Counters, Event};

/// A response from this server.
pub type Reply = Response<OutgoingBody>;

/// A reply with one line of plain text, or with no body if `message` is empty.
pub fn text(status: StatusCode, message: impl ToString) -> Reply {
    document(status, "text/plain; charset=utf-8", message.to_string())
}

/// A reply with text of any type. A newline is added unless the text is empty.
pub fn document(status: StatusCode, content_type: &'static str, mut text: String) -> Reply {
    if !text.is_empty() {
        text.push('\n');
    }
    let mut reply = Response::new(OutgoingBody::from_bytes(text));
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}

pub fn not_found() -> Reply {
    text(StatusCode::NOT_FOUND, "")
}

/// A reply with `size` bytes of a blob. In the reply to a `HEAD` request, the body is empty whatever the size.
pub fn blob(size: u64, body: OutgoingBody) -> Reply {
    let mut reply = Response::new(body);
    reply.headers_mut().insert(CONTENT_LENGTH, size.into());
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    reply
}

/// If a client's `rights` are less than `needed`, counts the refusal and returns the 401 reply for it.
pub fn refuse_if_unauthorized(counters: &Counters, rights: Rights, needed: Rights) -> Option<Reply> {
    let message = rights.refusal_message(needed)?;
    let mut refusal = text(StatusCode::UNAUTHORIZED, message);
    refusal.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"gleaner\""));
    counters.increment(Event::Unauthorized);
    Some(refusal)
}
