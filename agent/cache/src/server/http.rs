//! The HTTP cache protocol of Bazel, ccache, sccache and Gradle, in which a request's path is the key.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::{StreamExt, stream};
use gleaner_store::{Key, Kind};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::header::{ALLOW, EXPECT, HeaderValue, USER_AGENT};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::memory::{RequestKind, STREAMED_WRITE_BYTES};
use super::reply::{self, Reply};
use super::{Server, webdav};
use crate::access::Rights;
use crate::body::{MAX_WHOLE_BYTES, with_chunk_timeout};
use crate::http_body::{OutgoingBody, incoming_chunks};
use crate::{Error, Event, Payload, keys};

/// How long the rest of a refused upload is read and discarded, so that the client gets to see the refusal.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);

/// A request's body. It is shared so that [`handle`] gets it back if the store stops reading it.
type SharedBody = Arc<Mutex<Incoming>>;

/// Answers one request from an HTTP client.
pub async fn handle(server: &Server, rights: Rights, request: Request<Incoming>) -> Reply {
    let (head, body) = request.into_parts();
    let body = if body.is_end_stream() { None } else { Some(Arc::new(Mutex::new(body))) };

    let reply = match route(server, rights, &head, body.as_ref()).await {
        Ok(reply) => reply,
        Err(error) => {
            server.counters().increment(Event::from(&error));
            reply::text(error_status(&head, &error), error)
        }
    };

    // A client that sent `Expect` reads the reply before it sends its body, so there is nothing to discard.
    let should_discard_body = !reply.status().is_success() && !head.headers.contains_key(EXPECT);
    if should_discard_body && let Some(body) = body {
        discard_in_background(body);
    }
    reply
}

/// Chooses the status for an error. Gradle accepts only 413 for a failed write and 404 for a failed read: any other
/// failure turns its cache off for the rest of the build.
fn error_status(head: &Parts, error: &Error) -> StatusCode {
    let is_gradle = head.headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Gradle/"));
    if !is_gradle {
        return error.http_status();
    }
    match error {
        Error::Full(_) | Error::Unavailable(_) if head.method == Method::PUT => StatusCode::PAYLOAD_TOO_LARGE,
        Error::Unavailable(_) => StatusCode::NOT_FOUND,
        _ => error.http_status(),
    }
}

/// Reads what is left of a body, unless something else still holds it.
fn discard_in_background(body: SharedBody) {
    let Some(body) = Arc::into_inner(body) else { return };
    let mut body = body.into_inner();
    if body.is_end_stream() {
        return;
    }
    let read_to_end = async move { while let Some(Ok(_)) = body.frame().await {} };
    tokio::spawn(timeout(DISCARD_TIMEOUT, read_to_end));
}

async fn route(server: &Server, rights: Rights, head: &Parts, body: Option<&SharedBody>) -> Result<Reply, Error> {
    let method = head.method.as_str();
    let path = head.uri.path();
    let needed = if matches!(method, "PUT" | "DELETE" | "MKCOL") { Rights::Write } else { Rights::Read };
    if let Some(refusal) = reply::refuse_if_unauthorized(server.counters(), rights, needed) {
        return Ok(refusal);
    }

    // These two WebDAV requests name a folder, and not a key. Every folder exists.
    if method == "MKCOL" {
        return Ok(reply::text(StatusCode::CREATED, ""));
    }
    if method == "PROPFIND" && path.ends_with('/') {
        return Ok(webdav::folder_properties(path));
    }

    let key = keys::from_path(path)?;
    match method {
        "GET" => {
            let Some(blob) = server.cache.read(&key, 0).await? else { return Ok(reply::not_found()) };
            Ok(reply::blob(blob.stat.size, blob.body.into()))
        }
        "HEAD" => {
            let Some(size) = blob_size(server, &key).await? else { return Ok(reply::not_found()) };
            Ok(reply::blob(size, OutgoingBody::empty()))
        }
        "PROPFIND" => {
            let Some(size) = blob_size(server, &key).await? else { return Ok(reply::not_found()) };
            Ok(webdav::blob_properties(path, size))
        }
        "PUT" => {
            put(server, &key, rights, body).await?;
            Ok(Response::new(OutgoingBody::empty()))
        }
        // Content cannot be deleted. Another client may rely on its being protected, and it can never be wrong.
        "DELETE" if key.kind() != Kind::Content => {
            let was_present = server.cache.delete(&key).await?;
            Ok(if was_present { reply::text(StatusCode::NO_CONTENT, "") } else { reply::not_found() })
        }
        _ => Ok(method_not_allowed(&key)),
    }
}

fn method_not_allowed(key: &Key) -> Reply {
    let allowed = if key.kind() == Kind::Content { "GET, HEAD, PUT" } else { "GET, HEAD, PUT, DELETE" };
    let mut refusal = reply::text(StatusCode::METHOD_NOT_ALLOWED, format!("use one of {allowed}"));
    refusal.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    refusal
}

/// Looks up a blob's size, and counts the hit or miss.
async fn blob_size(server: &Server, key: &Key) -> Result<Option<u64>, Error> {
    // Only reading an action result shows whether its outputs are present.
    if key.kind() == Kind::Action {
        let found = server.cache.read(key, 0).await?;
        return Ok(found.map(|blob| blob.stat.size));
    }
    let size = server.cache.sizes(std::slice::from_ref(key)).await?.pop().flatten();
    server.counters().increment(if size.is_some() { Event::Hit } else { Event::Miss });
    Ok(size)
}

async fn put(server: &Server, key: &Key, rights: Rights, body: Option<&SharedBody>) -> Result<(), Error> {
    let announced_size = match body {
        Some(body) => body.lock().size_hint().exact(),
        None => Some(0),
    };
    if let Some(size) = announced_size {
        server.check_upload_size(size)?;
    }

    let (kind, buffer_bytes) = match announced_size {
        Some(size) if size <= MAX_WHOLE_BYTES as u64 => (RequestKind::SmallWrite, size),
        _ => (RequestKind::StreamedWrite, STREAMED_WRITE_BYTES),
    };
    let _memory_permit = server.memory.reserve(kind, buffer_bytes).await?;

    let body = body.cloned();
    let chunks = stream::poll_fn(move |context| match &body {
        Some(body) => incoming_chunks(&mut *body.lock(), Error::Invalid).poll_next_unpin(context),
        None => Poll::Ready(None),
    });
    let payload = Payload::from_stream(announced_size, with_chunk_timeout(chunks)).await?;
    server.cache.write(key, payload, rights).await
}
